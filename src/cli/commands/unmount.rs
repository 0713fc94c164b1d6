//! `secfs unmount`

use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use crate::base::text;
use crate::cli::terminal::output;
use crate::cli::terminal::progress::{Bar, Progress};
use crate::cli::volume::target::{self, Nodes};
use crate::mount::point;
use crate::volume::control::{Client, Event, Listener, Request};
use crate::volume::paths::Place;
use crate::volume::{Context, Error, Result, table};

#[derive(clap::Args)]
pub struct Arguments {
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
    fn hear(&mut self, event: Event) {
        match event {
            Event::Progress { done, total } if total > 0 => {
                let announce = || {
                    let left = text::size(total.saturating_sub(done));
                    output::note(format_args!("waiting for {left} to reach the nodes"));
                    Bar::new("storing")
                };
                self.bar.get_or_insert_with(announce).show(done, total);
            }
            Event::Warning(warning) => {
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

pub fn run(arguments: Arguments) -> Result<()> {
    let mount = find_mount(&arguments.point)?;
    let point = Place::exactly(&mount.point);
    let name = text::path(&mount.point);
    match Client::to_mount(&mount) {
        Ok(daemon) => ask(daemon, arguments.force)?,
        Err(_) if point::clear_if_dead(&point)? => {
            return Err(Error::new(format!(
                "{name} is unmounted, but its daemon had died: changes of its last seconds that \
                 were not synced may be lost. The volume can be mounted again as it is"
            )));
        }
        Err(error) => return Err(error),
    }
    Ok(())
}

fn ask(daemon: Client, force: bool) -> Result<()> {
    let interruption = Progress::new("");
    let (sender, answer) = mpsc::channel();
    let ask = move || sender.send(daemon.ask(&Request::Unmount { force }, &mut Wait::default()));
    thread::Builder::new().spawn(ask).to("start a thread")?;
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

fn find_mount(word: &Path) -> Result<table::Entry> {
    let place = Place::find_directory(word)?;
    if let Some(mount) = table::secfs_at(place.real())? {
        return Ok(mount);
    }
    let shown = text::path(word);
    if let Some(Nodes { places, named: Some(named) }) = Nodes::called(word)? {
        return Client::mounts_of(named.volume, &places)?.into_iter().next().ok_or_else(|| {
            Error::new(format!("{shown} is not mounted. `secfs list` shows what is"))
        });
    }
    let advice = match target::mount_around(&place)? {
        Some(mount) => format!(
            "It lies in one, so leave that folder and run:\n  secfs unmount {}",
            text::quote_path(&mount.point)
        ),
        None => "`secfs list` shows those that are".into(),
    };
    Err(Error::new(format!("no volume is mounted on {shown}. {advice}")))
}
