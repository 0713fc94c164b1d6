//! `secfs unmount`

use std::path::{Path, PathBuf};

use super::exit::Exit;
use super::progress::Bar;
use super::{names, output, target};
use crate::mount::point;
use crate::text;
use crate::volume::control::{Client, Event, Listener, Request};
use crate::volume::paths::{self, Place};
use crate::volume::{Error, Result, table};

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

pub fn run(arguments: Arguments) -> Result<Exit> {
    let mount = find_mount(&arguments.point)?;
    let point = Place::exactly(&mount.point);
    let name = text::path(&mount.point);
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

fn find_mount(word: &Path) -> Result<table::Entry> {
    let place = Place::find_directory(word)?;
    if let Some(mount) = table::secfs_at(place.real())? {
        return Ok(mount);
    }
    let shown = text::path(word);
    if let Some((_, nodes)) = names::look_up(word)? {
        let serves_them = |mount: &table::Entry| {
            let given = Client::to_mount(mount).map(|daemon| daemon.greeting.directories);
            given.is_ok_and(|given| given.iter().any(|it| nodes.iter().any(|node| node.is(it))))
        };
        let mut mounts = table::entries()?.into_iter().filter(table::Entry::is_secfs);
        return mounts.find(serves_them).ok_or_else(|| {
            Error::new(format!("{shown} is not mounted. `secfs list` shows what is"))
        });
    }
    let advice = match target::mount_around(&place)? {
        Some(mount) => format!(
            "It lies in one, so leave that folder and run:\n  secfs unmount {}",
            text::quote(&paths::to_bytes(&mount.point))
        ),
        None => "`secfs list` shows those that are".into(),
    };
    Err(Error::new(format!("no volume is mounted on {shown}. {advice}")))
}
