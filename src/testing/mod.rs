//! What tests the layers together. `docs/testing.md` says how to run each part.

mod disk;
#[cfg(test)]
mod forgery;
pub mod fuzzing;
#[cfg(test)]
mod model;
pub mod passphrase;
#[cfg(test)]
pub mod sabotage;
#[cfg(test)]
mod secrecy;
#[cfg(test)]
mod simulator;
#[cfg(test)]
pub mod volume;
