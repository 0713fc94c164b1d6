//! What this project's benchmarks and fuzz targets reach. Not a stable interface.

pub use crate::field::{Kernel, Matrix, Path, path_name};
