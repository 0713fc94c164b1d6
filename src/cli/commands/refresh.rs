//! `secfs refresh`

use crate::cli::volume::{WritableVolume, migration};
use crate::volume::Result;
use crate::volume::control::NewLayout;

pub fn run(writable: WritableVolume) -> Result<()> {
    let after = writable.with(&[], |volume| {
        let before = volume.status()?;
        // What an earlier run has moved may have leaked since, so it is no part of this refresh.
        migration::finish_earlier(volume, &before)?;
        let layout = NewLayout { code: before.code, ..NewLayout::default() };
        migration::rewrite(volume, layout, "refreshing")?;
        volume.status()
    })?;
    migration::conclude(
        &after,
        "Everything is shared anew, and the old shares are deleted from the nodes at hand.",
    )
}
