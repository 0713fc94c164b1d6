//! The nodes of a volume.
//!
//! A `member` is one directory. It owns what is known of it, in parts that do no I/O: its
//! `identity`, its `health`, its `traffic`, and its inventory. The other files act on members.

pub mod admission;
pub mod erase;
pub mod fault;
pub mod fence;
pub mod headers;
pub mod health;
pub mod hold;
pub mod identity;
pub mod listing;
pub mod member;
pub mod node_map;
pub mod pace;
pub mod places;
pub mod quarantine;
pub mod survey;
pub mod sweep;
pub mod traffic;
pub mod unlock;
pub mod watch;
