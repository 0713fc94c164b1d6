//! `secfs mount`, also in the guise of a helper of mount(8).

mod on_change;
mod settings;
mod updatedb;

use std::ffi::OsString;
use std::num::NonZeroU64;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::base::text;
use crate::cli::flags::{self, EntropyFlag};
use crate::cli::report::{Naming, guarantees, warnings};
use crate::cli::terminal::{output, typing};
use crate::cli::volume::{Nodes, names, open, target};
use crate::mount::process::daemon::Daemon;
use crate::mount::process::fork::Parent;
use crate::mount::process::logging::Destination;
use crate::mount::{MountOptions, point, remount};
use crate::volume::options::{parse_deadline, parse_memory, parse_rate};
use crate::volume::{
    Error, Location, NamedVolume, Result, Retention, VolumeName, check_apart, hints, paths,
};
use on_change::Hook;

/// The kernel takes no longer name for the source of a mount, and fusermount3 escapes it.
const MAX_SOURCE_BYTES: usize = 2000;

#[derive(clap::Args)]
#[command(
    override_usage = "secfs mount [OPTIONS] <DIR>... <MOUNTPOINT>",
    after_help = "Options after -o: ro, rw, allow_other, allow_root, auto_unmount, [no]dev, \
    [no]suid, [no]exec, [no]atime, [no]symfollow, sync, async, dirsync, remount, fsname=NAME, \
    context=LABEL, and follow, no_journal, deadline=, memory=, upload_limit=, entropy=, \
    snapshots=, on_change=, on_change_limit=, passphrase_file= and log_file= like the \
    flags. Those meant for mount(8) and systemd are accepted. A value in double quotes may hold commas."
)]
pub struct MountArguments {
    /// Stay in the foreground until the volume is unmounted, and log to standard error
    #[arg(long)]
    pub foreground: bool,
    /// Write to no node
    #[arg(long)]
    read_only: bool,
    /// With --read-only: keep up with a writer on another machine
    #[arg(long)]
    follow: bool,
    #[command(flatten)]
    rewind: flags::RewindFlag,
    /// Mount options, with commas between them
    #[arg(short = 'o', value_name = "OPTIONS")]
    options: Vec<OsString>,
    /// How long a write waits for a node before it goes on without it [default: 30]
    #[arg(long, value_name = "SECONDS", value_parser = parse_deadline)]
    deadline: Option<Duration>,
    /// The bound on caches and buffers [default: 256M]
    #[arg(long, value_name = "SIZE", value_parser = parse_memory)]
    memory: Option<u64>,
    /// Bytes a second, for all remote nodes together, such as 500K or 2M
    #[arg(long, value_name = "RATE", value_parser = parse_rate)]
    upload_limit: Option<NonZeroU64>,
    /// Never change a file on a node: store each commit as a new one, which slows fsync
    #[arg(long)]
    no_journal: bool,
    #[command(flatten)]
    entropy: EntropyFlag,
    /// Log to this file, not to the system log
    #[arg(long, value_name = "FILE")]
    log_file: Option<PathBuf>,
    /// Take snapshots, and keep so many of each period, such as hourly=24,daily=7,weekly=4
    #[arg(long, value_name = "SCHEDULE", value_parser = Retention::parse_schedule)]
    snapshots: Option<Retention>,
    /// Run this when the state of the volume or a node changes, with `status --json` as its input
    #[arg(long, value_name = "PROGRAM")]
    on_change: Option<PathBuf>,
    /// How long that program may run [default: 30]
    #[arg(long, value_name = "SECONDS", value_parser = parse_deadline)]
    on_change_limit: Option<Duration>,
    /// Take NODES, OPTIONS and the environment from this file, as the service does
    #[arg(long, value_name = "FILE")]
    settings: Option<PathBuf>,
    #[command(flatten)]
    helper: HelperFlags,
    /// The volume's directories, then the empty directory in which the files will appear
    // One list, since clap would take the path before a flag for the mount point.
    #[arg(value_name = "DIR", required = true)]
    paths: Vec<PathBuf>,
}

/// What mount(8) passes on to a helper.
#[derive(clap::Args)]
struct HelperFlags {
    #[arg(short = 's', hide = true)]
    sloppy: bool,
    #[arg(short = 'f', hide = true)]
    fake: bool,
    #[arg(short = 'n', hide = true)]
    no_mtab: bool,
    #[arg(short = 'v', hide = true)]
    verbose: bool,
    #[arg(short = 't', hide = true)]
    file_system: Option<String>,
}

/// Puts in the word `mount` if we were called as `mount.fuse.secfs a:b:c POINT ...`, or by
/// mount.fuse3 as `secfs a:b:c POINT ...` or `secfs NAME POINT -o ...`.
pub fn from_helper(mut words: Vec<OsString>) -> Vec<OsString> {
    let program = words.first().and_then(|word| Path::new(word).file_name()).unwrap_or_default();
    let is_list = |word: &OsString| word.as_bytes().contains(&b':');
    let is_name = |word: &OsString| {
        VolumeName::of(word.as_ref()).is_some_and(|name| !names::is_command(&name.to_string()))
            || Path::new(word).is_absolute()
    };
    let has_name = matches!(&words[..], [_, name, point, flag, ..]
        if is_name(name) && Path::new(point).is_absolute() && flag == "-o");
    if program.as_bytes().starts_with(b"mount.") || words.get(1).is_some_and(is_list) || has_name {
        words.splice(..1, ["secfs".into(), "mount".into()]);
    }
    words
}

impl MountArguments {
    /// Puts what `--settings` names before the other arguments. Call it before any other work.
    pub fn take_settings(&mut self) -> Result<()> {
        let Some(file) = &self.settings else { return Ok(()) };
        if self.paths.len() > 1 {
            return Err(Error::usage("--settings names the nodes, so give only the mount point"));
        }
        let (nodes, options) = settings::load(file)?;
        self.paths.splice(..0, nodes);
        self.options.splice(..0, options);
        Ok(())
    }

    fn options(&self, directories: &[Location]) -> Result<MountOptions> {
        let mut options = MountOptions::default();
        // `mount -a` knows a mounted line of fstab by its source. That may start with a colon, so
        // that systemd does not take it for a path whose file system the mount requires.
        let is_as_in_fstab = |list: &Path| {
            matches!(list.as_os_str().as_bytes(), [b'/', ..] | [b':', b'/', ..])
                || directories.first().is_some_and(Location::is_url)
                || VolumeName::of(list).is_some()
        };
        let paths = directories.iter().map(|location| location.given().to_string_lossy());
        let source = match &self.paths[..] {
            [list, _] if is_as_in_fstab(list) => list.to_string_lossy().into_owned(),
            _ => paths.collect::<Vec<_>>().join(":"),
        };
        options.kernel.source = Some(source).filter(|source| source.len() <= MAX_SOURCE_BYTES);
        for list in &self.options {
            options.apply(list, self.helper.sloppy)?;
        }
        let store = &mut options.volume.store;
        store.read_only |= self.read_only;
        store.follow |= self.follow;
        store.rewind = self.rewind.wanted();
        store.deadline = self.deadline.unwrap_or(store.deadline);
        store.memory = self.memory.unwrap_or(store.memory);
        store.upload_limit = self.upload_limit.or(store.upload_limit);
        options.volume.entropy = self.entropy.entropy.clone().unwrap_or(options.volume.entropy);
        options.no_journal |= self.no_journal;
        options.volume.set_for_mounting(!options.no_journal);
        options.log_file = self.log_file.clone().or(options.log_file);
        options.snapshots = self.snapshots.clone().or(options.snapshots);
        options.on_change = self.on_change.clone().or(options.on_change);
        options.on_change_limit = self.on_change_limit.or(options.on_change_limit);
        options.check().map(|()| options)
    }
}

fn refuse_if_swapped(directories: &[PathBuf], point: &Path) -> Result<()> {
    let [first] = directories else { return Ok(()) };
    if VolumeName::of(point).is_none() || paths::is_directory(point) || !paths::is_directory(first)
    {
        return Ok(());
    }
    match (Nodes::called(first)?, Nodes::called(point)?.and_then(|nodes| nodes.named)) {
        (None, Some(NamedVolume { name, .. })) => Err(Error::usage(format!(
            "the volume comes first, and then the mount point:\n  secfs mount {name} {}",
            text::quote_path(first)
        ))),
        _ => Ok(()),
    }
}

/// mount(8) makes a path of a name if its working directory has an entry of that name. At boot that
/// is the root, so `vault` on `/vault` arrives as `/vault`. A node keeps its meaning.
fn source_nodes(words: &[PathBuf]) -> Result<Nodes> {
    if let [path] = words
        && path.is_absolute()
        && !path.as_os_str().as_bytes().contains(&b':')
        && !hints::looks_like_node(&Location::find(path)?)
        && let Some(nodes) = Nodes::called(path.file_name().unwrap_or_default().as_ref())?
    {
        return Ok(nodes);
    }
    target::directories(words)
}

/// Takes `parent` and sends it home once the mount is usable.
pub fn run(arguments: MountArguments, parent: &mut Option<Parent>) -> Result<()> {
    let Some((point, directories @ [_, ..])) = arguments.paths.split_last() else {
        return Err(Error::usage("name the volume's directories, and then the mount point"));
    };
    if paths::is_url(point) {
        return Err(Error::usage("the last argument is a node. Name the mount point after it"));
    }
    refuse_if_swapped(directories, point)?;
    let directories = source_nodes(directories)?;
    let options = arguments.options(&directories)?;
    if arguments.helper.fake {
        return Ok(());
    }
    let point = Location::find(point)?;
    if options.remount {
        return remount(point.real(), &options);
    }
    check_apart(&point, &directories)?;
    let log = match &options.log_file {
        Some(path) if Location::find_directory(path)?.lies_in(&point) => {
            return Err(Error::new("the log file lies under the mount point. Put it elsewhere"));
        }
        Some(path) => Some(Destination::file(path)?),
        None => parent.is_some().then_some(Destination::System),
    };
    let logs_elsewhere = log.map(Destination::take_over).is_some();
    let indexed = options.kernel.admits_root().then(|| updatedb::warning(point.real())).flatten();
    let hiding = point::hiding(&point);
    let hook = options.on_change.as_ref();
    let hook =
        hook.map(|program| Hook::new(program, options.on_change_limit, &point)).transpose()?;
    typing::prepare_to_mount(options.passphrase_file.as_deref())?;
    let opening = open::opening(&directories, options.volume.clone())?;
    let daemon = Daemon::start(&opening, &point, &options)?;

    let mounted = &daemon.volume;
    let naming =
        Naming::Mounted { point: paths::to_bytes(point.real()), daemon: std::process::id() as i32 };
    let mut warnings = mounted.open.warnings();
    warnings.extend(arguments.rewind.warning(|| mounted.open.state()));
    let status = mounted.status();
    let design = guarantees::design_of(&status.code)?;
    match mounted.open.refuse_if_left_behind() {
        Err(_) => warnings.push(warnings::BESIDE_WRITER.into()),
        Ok(()) => warnings.extend(warnings::on_mounting(&status, &naming)),
    }
    warnings.extend(warnings::on_entropy(&design, &options.volume.entropy).map(String::from));
    if typing::is_given() && !design.passphrase {
        warnings.push(
            "a passphrase was given, but the volume has none. Unless you removed it, someone with \
             enough nodes may have put another volume in the place of yours"
                .into(),
        );
    }
    warnings.extend(typing::warning_on_file().filter(|_| design.passphrase));
    typing::forget();
    warnings.extend(indexed);
    warnings.extend(hiding);
    // The volume is mounted by now, and must be served whatever else fails.
    let _observing = hook.and_then(|hook| {
        let observing = hook.observe(mounted, naming);
        observing.inspect_err(|error| warnings.push(format!("--on-change: {error}"))).ok()
    });
    warnings.iter().for_each(output::warning);
    if logs_elsewhere {
        warnings.iter().for_each(|warning| log::warn!("{warning}"));
    }
    if let Some(parent) = parent.take() {
        parent.leave();
    }
    daemon.run()
}
