#[derive(Clone, Copy, PartialEq)]
pub enum View { Live, Snapshot(u32) }
