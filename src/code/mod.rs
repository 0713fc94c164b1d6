//! Codes that share data among n nodes, so that any t of them learn nothing, any d − 1 may be lost,
//! and one block is read from only r.
//!
//! A stripe is k_D data blocks X and k_S fresh random blocks Z. Its n shares are (X, Z)·G, byte by
//! byte, in GF(2^8) modulo 0x11d. Row i of the access structure B combines shares into block i.
//!
//! ```
//! use secfs::code::{Code, Family};
//!
//! // Six nodes: any two learn nothing, and any two may be lost.
//! let code = Code::new(Family::Grs, 6, 2, 2)?;
//! assert_eq!((code.k_d(), code.r()), (2, 3));
//! assert!(code.audit()?.balanced);
//!
//! let shares = code.encode(&[b"attack ", b"at dawn"])?;
//! let mut left: Vec<_> = shares.iter().map(Some).collect();
//! (left[0], left[4]) = (None, None);
//! assert_eq!(code.decode(&left)?, [b"attack ", b"at dawn"]);
//! assert_eq!(code.repair(4, &left)?, shares[4]);
//! # Ok::<(), secfs::code::Error>(())
//! ```
//!
//! The same arguments always give the same code, so they are all that must be kept beside the
//! shares. This module is the arithmetic alone: the filesystem adds a tag to each share, and
//! rotates the shares over its nodes.

#![warn(missing_docs)]

mod audit;
mod binary;
pub mod bounds;
mod definition;
mod design;
mod distance;
mod error;
mod families;
mod parameters;
mod recipe;
mod rotation;
mod scheme;
mod stored;
mod stripe;
#[cfg(test)]
mod tests;

pub use audit::{Audit, Exposure, is_mds};
pub use definition::Code;
pub(crate) use design::Design;
pub use distance::Proof;
pub use error::Error;
pub use parameters::{Family, Parameters};
pub(crate) use recipe::Target;
