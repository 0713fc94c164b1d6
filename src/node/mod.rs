//! node
use std::{path::PathBuf, sync::Arc, time::{Duration, SystemTime}};
pub trait Runtime: Send + Sync { fn now(&self) -> Duration; fn wall(&self) -> SystemTime; }
#[derive(Clone)]
pub struct Site { pub path: PathBuf }
impl Site { /// A real directory. Touches nothing. `path` should be absolute.
  pub fn directory(path: PathBuf) -> Self { Self { path } } }
