//! `secfs unmount`

use std::path::{Path, PathBuf};
use std::sync::mpsc::RecvTimeoutError;
use std::time::Duration;

use crate::base::text;
use crate::cli::terminal::{Bar, ProgressMeter, output};
use crate::cli::volume::{Nodes, target};
use crate::mount::point;
use crate::volume::control::{ControlClient, ControlEvent, ControlRequest, Listener};
use crate::volume::{Error, Location, Result, paths, table};

#[derive(clap::Args)]
pub struct UnmountArguments {
    /// Unmount even while files are open, or changes cannot be stored. All that can be is stored first
    #[arg(long)]
    force: bool,
    /// Where the volume is mounted, or its name
    #[arg(value_name = "MOUNTPOINT")]
    point: PathBuf,
}

/// An unmount cannot be called back, so Ctrl-C only ends the wait.
#[derive(Default)]
struct Wait {
    bar: Option<Bar>,
}

impl Listener for Wait {
    fn hear(&mut self, event: ControlEvent) {
        match event {
            ControlEvent::Progress { done, total } if total > 0 => {
                let announce = || {
                    let left = text::size(total.saturating_sub(done));
                    output::note(format_args!("waiting for {left} to reach the nodes"));
                    Bar::new("storing")
                };
                self.bar.get_or_insert_with(announce).show(done, total);
            }
            ControlEvent::Warning(warning) => {
                self.bar = None;
                output::warning(warning);
            }
            _ => {}
        }
    }

    fn wants_to_stop(&self) -> bool {
        false
    }
}

pub fn run(arguments: UnmountArguments) -> Result<()> {
    let mount = find_mount(&arguments.point)?;
    let point = Location::exactly(&mount.point);
    let name = text::path(&mount.point);
    match ControlClient::to_mount(&mount) {
        Ok(daemon) => ask(daemon, arguments.force),
        Err(_) if point::clear_if_dead(&point)? => Err(Error::new(format!(
            "{name} is unmounted, but its daemon had died: changes of its last seconds that were \
             not synced may be lost. The volume can be mounted again as it is"
        ))),
        Err(error) => Err(error),
    }
}

fn ask(daemon: ControlClient, force: bool) -> Result<()> {
    let interruption = ProgressMeter::new("");
    let request = ControlRequest::Unmount { force };
    let answer = paths::aside(move || daemon.ask(&request, &mut Wait::default()))?;
    loop {
        match answer.recv_timeout(Duration::from_millis(50)) {
            Ok(outcome) => return outcome,
            Err(RecvTimeoutError::Timeout) if !interruption.is_interrupted() => {}
            Err(_) => {
                return Err(Error::interrupted_with(
                    "The daemon goes on storing and unmounting. Leave the nodes connected until its \
                     log says that it has unmounted",
                ));
            }
        }
    }
}

fn find_mount(word: &Path) -> Result<table::Mount> {
    let location = Location::find_directory(word)?;
    if let Some(mount) = table::secfs_at(location.real())? {
        return Ok(mount);
    }
    let shown = text::path(word);
    if let Some(Nodes { locations, named: Some(named) }) = Nodes::called(word)? {
        return ControlClient::mounts_of(named.volume, &locations)?.into_iter().next().ok_or_else(
            || Error::new(format!("{shown} is not mounted. `secfs list` shows what is")),
        );
    }
    let advice = match target::mount_around(&location)? {
        Some(mount) => format!(
            "It lies in one, so leave that folder and run:\n  secfs unmount {}",
            text::quote_path(&mount.point)
        ),
        None => "`secfs list` shows those that are".into(),
    };
    Err(Error::new(format!("no volume is mounted on {shown}. {advice}")))
}
