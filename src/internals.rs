//! What this project's benchmarks and fuzz targets reach. Not a stable interface.

pub use crate::field::{Kernel, Matrix, Path, path_name};

/// The filesystem, to be driven without a kernel.
pub mod fs {
    pub use crate::fs::{Filesystem, InodeId, NewContent, NewFile};
}

/// What opening a volume takes.
pub mod store {
    pub use crate::store::{EntropySource, Env, Options, Site, StagingPolicy};
}

/// To put something between the filesystem and its directories.
pub mod node {
    pub use crate::node::hooks::{Backend, Setup, Shortcuts, Transfer};
    pub use crate::node::{Capacity, Entry, Profile};
}

/// One entry point for each fuzz target.
pub mod fuzz {
    pub use crate::testing::fuzzing::{header, journal, volume};
    pub use crate::volume::control::fuzz as control;
}
