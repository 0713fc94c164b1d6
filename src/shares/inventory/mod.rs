//! Which of our files a node holds, as its last survey found and our own changes have left it.
//! No I/O.

pub mod contents;
pub mod copies;
