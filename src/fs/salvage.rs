//! Reading a volume that was opened although some of its metadata is lost.

use super::error::Error;
use super::filesystem::Filesystem;
use super::table::View;
use super::tree::Losses;

impl Filesystem {
    /// Makes the live tree what is left of it, or of `snapshot`, and says what is lost. Without
    /// lost metadata it does nothing, and gives `None`. It changes no node, and works only once.
    pub fn mend(&self, snapshot: Option<&[u8]>) -> Result<Option<Losses>, Error> {
        let Some(gaps) = self.gaps.lock().take() else { return Ok(None) };
        let mut tree = self.tree.write();
        let view = match snapshot {
            Some(name) => View::Snapshot(tree.snapshot_named(name).ok_or(Error::NoSnapshot)?),
            None => View::Live,
        };
        let (mended, losses) = tree.mend(view, &gaps, self.store.env().wall_time().into());
        *tree = mended;
        Ok(Some(losses))
    }
}
