//! `secfs unmount`

use std::path::PathBuf;

use super::exit::Exit;
use super::output;
use super::progress::Bar;
use crate::mount::point;
use crate::text;
use crate::volume::control::{Client, Event, Listener, Request};
use crate::volume::paths::Place;
use crate::volume::{Error, Result, table};

#[derive(clap::Args)]
pub struct Arguments {
    /// Unmount even while files are open, or changes cannot be stored. All that can be is stored first
    #[arg(long)]
    force: bool,
    /// Where the volume is mounted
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

pub fn run(arguments: Arguments) -> Result<Exit> {
    let point = Place::find_directory(&arguments.point)?;
    let name = text::path(&arguments.point);
    let mount = table::secfs_at(point.real())?.ok_or_else(|| {
        Error::new(format!(
            "no volume is mounted on {name}. `findmnt -t fuse.secfs` lists those that are"
        ))
    })?;
    match Client::to_mount(&mount) {
        Ok(daemon) => {
            daemon.ask(&Request::Unmount { force: arguments.force }, &mut Wait::default())?
        }
        Err(_) if point::clear_if_dead(&point)? => {
            return Err(Error::new(format!(
                "{name} is unmounted, but its daemon had died: changes of its last seconds that \
                 were not synced may be lost. The volume can be mounted again as it is"
            )));
        }
        Err(error) => return Err(error),
    }
    Ok(Exit::Done)
}
