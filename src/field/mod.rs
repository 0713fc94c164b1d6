//! Small finite fields, matrices over them, and the kernel that multiplies a matrix into blocks.
//!
//! [`Field`] and [`Matrix`] work on coefficients, which are public, and use look-up tables. Only
//! [`Kernel`] touches data, and it never indexes memory by it.

mod arithmetic;
mod kernel;
mod matrix;

#[cfg(test)]
pub use arithmetic::Prime;
pub use arithmetic::{Field, Gf256};
pub use kernel::Kernel;
#[cfg(feature = "internals")]
pub use kernel::{Path, path_name};
pub use matrix::Matrix;
