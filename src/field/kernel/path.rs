//! What an implementation of the inner loop gives, and what it is given.

/// An instance of `lanes::run`.
type InnerLoop = unsafe fn(&Pass, &[&[u8]], &mut [&mut [u8]], usize) -> usize;

/// One implementation of the inner loop.
#[derive(Clone, Copy)]
pub struct Path {
    pub(super) name: &'static str,
    /// How many outputs fit into the registers at once.
    pub(super) outputs_at_once: usize,
    /// Appends a coefficient in the form that `run` reads.
    pub(super) prepare: fn(u8, &mut Vec<u64>),
    pub(super) run: InnerLoop,
}

/// Some outputs that are computed together, in one sweep over the inputs that they need.
#[derive(Clone)]
pub(super) struct Pass {
    pub(super) outputs: Vec<usize>,
    pub(super) inputs: Vec<usize>,
    /// For each input in turn, its coefficient in each output.
    pub(super) coefficients: Vec<u8>,
    /// The same as the path prepares them, or `None` for one output that is a plain XOR.
    pub(super) factors: Option<Vec<u64>>,
}
