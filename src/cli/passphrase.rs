//! `secfs passphrase`

use std::path::PathBuf;

use super::exit::Exit;
use super::volume::{Access, Entropy, Naming, Volume, VolumeArgument, design_of};
use super::{output, reshape, status, typing, warnings};
use crate::code::Design;
use crate::volume::control::{NewLayout, Request};
use crate::volume::{Cost, Error, Identity, Recipients, Result, Status};

const NEW_FLAG: &str = "--new-passphrase-file";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Rewrite all data so that the nodes alone no longer open it
    Set(WithNew),
    /// Take another passphrase, and rewrite no data
    Change(WithNew),
    /// Rewrite all data so that enough nodes open it again
    Remove(Common),
}

#[derive(clap::Args)]
pub struct WithNew {
    /// Read the new passphrase from this file or pipe; `-` is standard input
    #[arg(long, value_name = "FILE")]
    new_passphrase_file: Option<PathBuf>,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct Common {
    #[command(flatten)]
    entropy: Entropy,
    #[command(flatten)]
    volume: VolumeArgument,
}

impl Command {
    pub fn new_file(&self) -> Option<&PathBuf> {
        match self {
            Self::Set(arguments) | Self::Change(arguments) => {
                arguments.new_passphrase_file.as_ref()
            }
            Self::Remove(_) => None,
        }
    }
}

pub fn run(command: Command) -> Result<Exit> {
    let (common, work): (_, fn(&Volume, &Common) -> Result<()>) = match &command {
        Command::Set(arguments) => (&arguments.common, set),
        Command::Change(arguments) => (&arguments.common, change),
        Command::Remove(common) => (common, remove),
    };
    let access = Access::Write { entropy: &common.entropy, joining: &[] };
    common.volume.with(access, |volume| work(volume, common))?;
    Ok(Exit::Done)
}

/// Asks for the first passphrase of a volume, and draws its recovery key.
pub fn first(entropy: &Entropy, flag: &str) -> Result<(Recipients, Identity)> {
    let passphrase = typing::new_passphrase(true, flag)?;
    let entropy = entropy.source().open().map_err(Error::new)?;
    Recipients::new(&passphrase, Cost::USUAL, &*entropy).map_err(Error::new)
}

pub fn print_recovery_key(key: &Identity) -> Result<()> {
    output::line(
        "This recovery key opens the volume in place of the passphrase. It is shown only now:\n",
    )?;
    output::secret_line(&key.spelt())?;
    output::line(
        "\nKeep it apart from the nodes. If both it and the passphrase are lost, so is the data.",
    )
}

fn set(volume: &Volume, common: &Common) -> Result<()> {
    let before = volume.status()?;
    let design = design_of(&before.code)?;
    if design.passphrase && before.migration.is_none() {
        return Err(Error::new(
            "the volume has a passphrase. `secfs passphrase change` takes another",
        ));
    }
    reshape::finish_earlier(volume, &before)?;
    if !design.passphrase {
        let mut layout = same_nodes(&Design { passphrase: true, ..design });
        volume.ask(&Request::CheckReshape(layout.clone()), "")?;
        let (recipients, recovery_key) = first(&common.entropy, NEW_FLAG)?;
        layout.recipients = Some(recipients);
        // Before anything depends on it, since the rest may be interrupted.
        print_recovery_key(&recovery_key)?;
        volume.ask(&Request::BeginReshape(layout), "")?;
        reshape::migrate(volume, "encrypting")?;
    }
    finish(
        volume,
        "All data is under the passphrase. A copy of the nodes from before still opens without it.",
    )
}

fn remove(volume: &Volume, _: &Common) -> Result<()> {
    let before = volume.status()?;
    let design = design_of(&before.code)?;
    if design.passphrase {
        authorize(volume, &before)?;
    }
    let has_resumed = reshape::finish_earlier(volume, &before)?;
    if design.passphrase {
        let layout = same_nodes(&Design { passphrase: false, ..design });
        volume.ask(&Request::CheckReshape(layout.clone()), "")?;
        volume.ask(&Request::BeginReshape(layout), "")?;
        reshape::migrate(volume, "rewriting")?;
    } else if !has_resumed {
        return output::line("The volume has no passphrase.");
    }
    finish(volume, "The passphrase is gone. Whoever has enough nodes can read the volume.")
}

fn change(volume: &Volume, common: &Common) -> Result<()> {
    let before = volume.status()?;
    let old = authorize(volume, &before)?;
    let passphrase = typing::new_passphrase(false, NEW_FLAG)?;
    let entropy = common.entropy.source().open().map_err(Error::new)?;
    let new = old.changed_to(&passphrase, Cost::USUAL, &*entropy).map_err(Error::new)?;
    volume.ask(&Request::ChangePassphrase(new), "")?;
    output::line(format_args!(
        "The passphrase is changed, and the old one opens nothing on the nodes. The recovery key \
         stays the same.\nWhoever has the old passphrase and an old copy of enough nodes can read \
         that copy, and also\nwhat the nodes hold from now on. This ends the second:\n  {}",
        status::command_for("refresh", &before, &volume.naming)
    ))
}

/// A volume that this process has opened has had its passphrase already.
fn authorize<'a>(volume: &Volume, status: &'a Status) -> Result<&'a Recipients> {
    let recipients = status.recipients.as_ref().ok_or_else(|| {
        Error::new("the volume has no passphrase. `secfs passphrase set` gives it one")
    })?;
    if matches!(volume.naming, Naming::Mounted { .. }) {
        let mut source = typing::source();
        let mut wrong = 0;
        while recipients.admit(&source(wrong).map_err(Error::new)?).map_err(Error::new)?.is_none() {
            wrong += 1;
        }
    }
    Ok(recipients)
}

fn same_nodes(design: &Design) -> NewLayout {
    NewLayout { code: design.to_bytes(), ..NewLayout::default() }
}

fn finish(volume: &Volume, outcome: &str) -> Result<()> {
    let after = volume.status()?;
    warnings::on_servers(&after, &design_of(&after.code)?.code).iter().for_each(output::warning);
    warnings::on_old_shares(&after).iter().for_each(output::warning);
    output::line(outcome)
}
