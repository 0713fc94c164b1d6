//! `-o remount`, which changes the flags that the kernel keeps for a mount. The daemon has no part
//! in it, and keeps its settings.

use std::path::Path;

use rustix::io::Errno;
use rustix::mount::MountFlags;

use super::kernel_options::Allowed;
use super::options::MountOptions;
use crate::base::text;
use crate::volume::{Context, Error, Result, table};

pub fn remount(point: &Path, options: &MountOptions) -> Result<()> {
    let name = text::path(point);
    let mount = table::secfs_at(point)?.ok_or_else(|| {
        Error::new(format!("no volume is mounted on {name}. Leave out -o remount"))
    })?;
    let fixed = |what: &str| {
        Err(Error::new(format!("a remount cannot make {name} {what}. Unmount, then mount")))
    };
    // `ro` promises that no node is written to, which is settled when the volume is opened.
    match (mount.has_option("ro"), options.volume.store.read_only) {
        (false, true) => return fixed("read-only"),
        (true, false) => return fixed("writable"),
        _ => {}
    }
    if options.kernel.allowed != Allowed::Owner && !mount.has_option("allow_other") {
        return fixed("open to other users");
    }
    let mut flags = options.kernel.flags();
    flags.set(MountFlags::RDONLY, options.volume.store.read_only);
    match rustix::mount::mount_remount(point, flags, "") {
        Err(Errno::PERM) => Err(Error::new("only root can remount. Unmount, then mount")),
        outcome => outcome.at("remount", point),
    }
}
