//! Moving all data into a new layout.

use super::open::Volume;
use crate::cli::placement::servers;
use crate::cli::report::{advice, design_of, warnings};
use crate::cli::terminal::output;
use crate::volume::control::{ControlRequest, NewLayout};
use crate::volume::{ErrorKind, Result, Status};

/// Finishes a reshape or refresh that is under way, and tells whether there was one.
pub fn finish_earlier(volume: &Volume, status: &Status) -> Result<bool> {
    if status.migration.is_some() {
        output::note("finishing the reshape or refresh that is under way");
        migrate(volume, "resuming")?;
    }
    Ok(status.migration.is_some())
}

pub fn migrate(volume: &Volume, label: &'static str) -> Result<()> {
    volume.ask_showing(&ControlRequest::Migrate, label).map(drop).map_err(|mut error| {
        if error.kind == ErrorKind::Interrupted {
            let command = volume.status().map_or("secfs reshape VOLUME".into(), |status| {
                advice::command_for("reshape", &status, &volume.naming)
            });
            error.message += &format!(
                " All data is readable, and a writable mount goes on moving it. To \
                 wait for the end:\n  {command}"
            );
        }
        error
    })
}

/// For a layout about which there is nothing to ask the user.
pub fn rewrite(volume: &Volume, layout: NewLayout, label: &'static str) -> Result<()> {
    volume.ask(&ControlRequest::CheckReshape(layout.clone()))?;
    volume.ask(&ControlRequest::BeginReshape(layout))?;
    migrate(volume, label)
}

/// Prints `outcome`, after what may have kept old shares from being deleted.
pub fn conclude(after: &Status, outcome: &str) -> Result<()> {
    servers::warnings(after, &design_of(&after.code)?.code).iter().for_each(output::warning);
    warnings::on_old_shares(after).iter().for_each(output::warning);
    output::line(outcome)
}
