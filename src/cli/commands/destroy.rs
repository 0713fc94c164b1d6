//! `secfs destroy`

use std::path::PathBuf;

use crate::base::text;
use crate::cli::terminal::{ProgressMeter, confirm, count, output, page, progress};
use crate::cli::volume::{VolumeTarget, names, open, target};
use crate::volume::control::ControlClient;
use crate::volume::{
    Book, Error, ErrorKind, Leftover, Location, NodeFault, NodeState, Opening, Result, Sharing,
    Status, VolumeOptions, hints, paths,
};

#[derive(clap::Args)]
#[command(
    after_help = "Other files in the directories stay, and so do the directories. One directory is \
    enough, such as that of a node which was replaced. No passphrase is needed."
)]
pub struct DestroyArguments {
    /// Destroy it without asking
    #[arg(long)]
    yes: bool,
    /// The volume's name, or its directories. It must not be mounted
    #[arg(value_name = "VOLUME", required = true)]
    volume: Vec<PathBuf>,
}

pub fn run(arguments: DestroyArguments) -> Result<()> {
    if let Ok(VolumeTarget::Mount(mount)) = VolumeTarget::of(&arguments.volume)
        && !Location::find(&arguments.volume[0]).is_ok_and(|it| hints::looks_like_node(&it))
    {
        return Err(Error::new(format!(
            "the volume is mounted, so nothing was done. `secfs list` shows its name and its \
             nodes. Give those after:\n  secfs unmount {}",
            text::quote_path(&mount.point)
        )));
    }
    let directories = target::directories(&arguments.volume)?;
    let opening = open::opening(&directories, VolumeOptions::default())?;
    let lock = opening
        .lock(Sharing::Never)?
        .map_err(|holder| Error::new(format!("nothing was done: {}", opening.taken_by(&holder))))?;
    let status = opening.status_from_headers()?;
    let replaced = describe_replaced(&opening, &status, &directories);
    output::line(replaced.clone().unwrap_or_else(|| describe(&status, &directories)))?;
    for mount in ControlClient::mounts_of(status.volume, &directories)? {
        let point = text::path(&mount.point);
        output::warning(format_args!("the read-only mount on {point} will lose its files"));
    }
    confirm::require(arguments.yes, "This cannot be undone.")?;

    progress::begin_change()?;
    let mut progress = ProgressMeter::new("destroying");
    let (mut has_begun, mut removed) = (false, None);
    let outcome = opening.destroy(lock, &mut |done, total| {
        progress.show(done, total);
        removed = has_begun.then_some((done, total));
        has_begun = true;
        !progress.is_interrupted()
    });
    drop(progress);
    let leftovers = outcome.map_err(|error| match error.kind {
        ErrorKind::Interrupted => interrupted(removed),
        _ => error,
    })?;
    let failed: Vec<_> = leftovers.iter().filter(|it| it.cause != NodeFault::NotFound).collect();
    if !failed.is_empty() {
        let line = |it: &&Leftover| format!("\n  {}: {}", text::path(&it.path), it.cause);
        return Err(Error::new(format!(
            "files of the volume may be left in these directories:{}\nMend that, and run the \
             command again.",
            failed.iter().map(line).collect::<String>()
        )));
    }
    output::line("The volume's files are removed from these directories.")?;
    forget_names(&status, &directories)?;
    let absent = status.nodes.iter().filter(|node| node.state == NodeState::Missing).count();
    if absent > 0 && replaced.is_none() {
        output::warning(format_args!(
            "the volume has {} elsewhere or away. If you have only emptied what was replaced, they \
             are the volume: leave them. Otherwise any that still exists holds shares until you run \
             `secfs destroy` on it",
            count(absent, "more node")
        ));
    }
    Ok(())
}

/// `removed` is the bytes that are gone and their total, once any file is.
fn interrupted(removed: Option<(u64, u64)>) -> Error {
    let Some((done, total)) = removed else {
        return Error::interrupted_with("No file was removed");
    };
    Error::interrupted_with(format_args!(
        "The volume is destroyed in part or whole: {} of {} are removed from these directories for \
         good. Run the command again to remove the rest. If this was the wrong volume, `secfs \
         extract --rewind` saves what is left, if anything",
        text::size(done),
        text::size(total)
    ))
}

fn describe(status: &Status, directories: &[Location]) -> String {
    let volume = match names::of(status.volume).first() {
        Some((name, _)) => format!("{name} ({})", status.volume),
        None => status.volume.to_string(),
    };
    let present = status.nodes.iter().filter(|node| node.state != NodeState::Missing).count();
    let statement = match status.nodes.len() {
        all if all == present => format!(
            "This destroys the volume {volume}, with all its files and snapshots, on its {all} nodes:"
        ),
        all => format!(
            "This destroys {present} of the {all} nodes of the volume {volume}, and with too few \
             left, all its files and snapshots:"
        ),
    };
    let mut lines = vec![page::paragraph(&statement, 0)];
    for location in directories {
        let stray = status.strays.iter().find(|it| paths::from_bytes(&it.path) == location.given());
        let remark = stray.map(|stray| format!(": {}", stray.absence)).unwrap_or_default();
        lines.push(format!("  {}{remark}", text::path(location.given())));
    }
    lines.join("\n")
}

/// For directories that have all been replaced. Only a name says where their successors are.
fn describe_replaced(
    opening: &Opening,
    status: &Status,
    directories: &[Location],
) -> Option<String> {
    let (name, entry) = names::of(status.volume).into_iter().next()?;
    let nodes = Location::find_all(&entry.nodes).ok()?;
    // A name keeps a directory until its successor has been filled.
    if nodes.iter().any(|node| node.is_among(directories)) {
        return None;
    }
    let statement =
        format!("This destroys only old copies of nodes. The volume {name} no longer uses them:");
    let mut lines = vec![page::paragraph(&statement, 0)];
    for (location, successor) in directories.iter().zip(opening.successors(&nodes)?) {
        let (old, new) = (text::path(location.given()), text::path(&successor));
        lines.push(format!("  {old}, replaced by {new}"));
    }
    Some(lines.join("\n"))
}

/// Drops the names that lead to none but these directories.
fn forget_names(status: &Status, directories: &[Location]) -> Result<()> {
    for (name, entry) in names::of(status.volume) {
        let nodes = Location::find_all(&entry.nodes)?;
        if nodes.iter().all(|node| node.is_among(directories)) {
            Book::of_this_user().remove(&name)?;
            output::line(format_args!("The name {name} is gone."))?;
        }
    }
    Ok(())
}
