//! The decisions of upkeep, as functions of plain values.

pub mod cleaning;
pub mod healing;
pub mod moving;
pub mod waking;
