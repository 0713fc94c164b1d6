//! Who may write: the mode, the epoch and the serials, and taking nodes back into the write set.

pub mod authority;
pub mod epoch;
pub mod leftovers;
pub mod lineage;
pub mod session;
pub mod timer;
