//! What only tests may do with shares.

#[cfg(test)]
pub mod forge;
pub mod fuzz;
