//! Which state is recovered: `history` chooses the newest, `rewind` an earlier one, and `load`
//! replays it.

pub mod activity;
pub mod create;
pub mod follow;
pub mod history;
pub mod load;
mod locks;
pub mod open;
pub mod position;
pub mod replay;
pub mod rewind;
pub mod salvage;
