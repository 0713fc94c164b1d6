//! Multiplies a small matrix over GF(2^8) into blocks of bytes.
//!
//! Invariants:
//! - A [`Path`] exists only for instructions that this processor has.
//! - Every output belongs to exactly one [`Pass`], which overwrites all of it.
//! - Branches and addresses depend on the matrix and the length, never on the data.

#[cfg(target_arch = "aarch64")]
mod arm;
mod lanes;
mod path;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::fmt;
use std::sync::LazyLock;

use super::arithmetic::multiply_secret;
use super::matrix::Matrix;
use path::Pass;
pub use path::Path;

impl Path {
    /// The paths that this processor can run, fastest first. The last is the portable one.
    pub fn available() -> Vec<Self> {
        let mut paths = Vec::new();
        #[cfg(target_arch = "x86_64")]
        paths.extend(x86::available());
        #[cfg(target_arch = "aarch64")]
        paths.extend(arm::available());
        paths.push(lanes::PORTABLE);
        paths
    }

    #[cfg(any(test, feature = "internals"))]
    pub fn name(self) -> &'static str {
        self.name
    }

    /// The first of `paths` that computes what the portable one does.
    fn first_sound(paths: Vec<Self>) -> Self {
        let expected = lanes::PORTABLE.sample();
        let sound = |path: &Self| {
            let agrees = path.sample() == expected;
            if !agrees {
                log::warn!("the {} arithmetic failed its self-test and is not used", path.name);
            }
            agrees
        };
        let chosen = paths.into_iter().find(sound).unwrap_or(lanes::PORTABLE);
        log::info!("the arithmetic runs on the {} path", chosen.name);
        chosen
    }

    /// The result of a product that has every coefficient, every byte value and a row of ones.
    fn sample(self) -> Vec<u8> {
        const LENGTH: usize = 256 + 3;
        let matrix =
            Matrix::from_fn(17, 16, |row, column| u8::try_from(row * 16 + column).unwrap_or(1));
        let data: Vec<u8> = (0..16 * LENGTH).map(|index| (index * 167) as u8).collect();
        let mut result = vec![0; 17 * LENGTH];
        let inputs: Vec<_> = data.chunks(LENGTH).collect();
        let mut outputs: Vec<_> = result.chunks_mut(LENGTH).collect();
        Kernel::with_path(&matrix, self).apply(&inputs, &mut outputs);
        result
    }
}

static CHOSEN: LazyLock<Path> = LazyLock::new(|| Path::first_sound(Path::available()));

/// The name of the vector path that kernels use on this machine.
#[cfg(any(test, feature = "internals"))]
pub fn path_name() -> &'static str {
    CHOSEN.name()
}

impl Pass {
    fn new(matrix: &Matrix, outputs: &[usize], path: Path) -> Self {
        let inputs: Vec<usize> = (0..matrix.width())
            .filter(|&input| outputs.iter().any(|&output| matrix[(output, input)] != 0))
            .collect();
        let coefficients: Vec<u8> = inputs
            .iter()
            .flat_map(|&input| outputs.iter().map(move |&output| matrix[(output, input)]))
            .collect();
        let is_xor = outputs.len() == 1 && coefficients.iter().all(|&entry| entry == 1);
        let factors = (!is_xor).then(|| {
            let mut factors = Vec::new();
            coefficients.iter().for_each(|&entry| (path.prepare)(entry, &mut factors));
            factors
        });
        Self { outputs: outputs.to_vec(), inputs, coefficients, factors }
    }

    /// Computes the bytes from `start` on, which are too few for the vector loop.
    fn finish(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]], start: usize) {
        for (index, &output) in self.outputs.iter().enumerate() {
            let sums = &mut outputs[output][start..];
            sums.fill(0);
            for (&input, row) in
                self.inputs.iter().zip(self.coefficients.chunks(self.outputs.len()))
            {
                for (sum, &byte) in sums.iter_mut().zip(&inputs[input][start..]) {
                    *sum ^= multiply_secret(row[index], byte);
                }
            }
        }
    }
}

/// A matrix, prepared for multiplying into blocks.
#[derive(Clone)]
pub struct Kernel {
    path: Path,
    inputs: usize,
    outputs: usize,
    passes: Vec<Pass>,
}

impl Kernel {
    /// Prepares `matrix`, which has a row for each output and a column for each input.
    pub fn new(matrix: &Matrix) -> Self {
        Self::with_path(matrix, *CHOSEN)
    }

    pub fn with_path(matrix: &Matrix, path: Path) -> Self {
        let (binary, dense): (Vec<usize>, Vec<usize>) =
            (0..matrix.height()).partition(|&row| matrix.row(row).iter().all(|&entry| entry <= 1));
        // Passes of even size: a last pass of one output would load all inputs for little work.
        let sweeps = dense.len().div_ceil(path.outputs_at_once).max(1);
        let groups = dense.chunks(dense.len().div_ceil(sweeps).max(1)).chain(binary.chunks(1));
        let passes = groups.map(|outputs| Pass::new(matrix, outputs, path)).collect();
        Self { path, inputs: matrix.width(), outputs: matrix.height(), passes }
    }

    /// Overwrites each output with its combination of the inputs. Allocates nothing.
    ///
    /// # Panics
    /// If the numbers of blocks do not fit the matrix, or their lengths differ.
    pub fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!((inputs.len(), outputs.len()), (self.inputs, self.outputs), "block counts");
        let length = outputs.first().map_or(0, |output| output.len());
        assert!(outputs.iter().all(|output| output.len() == length), "output lengths differ");
        for pass in &self.passes {
            assert!(
                pass.inputs.iter().all(|&input| inputs[input].len() == length),
                "input lengths"
            );
            // SAFETY: the processor has the path's instructions, the path prepared this pass, and
            // the pass's inputs and outputs exist and are `length` bytes long.
            let done = unsafe { (self.path.run)(pass, inputs, outputs, length) };
            if done < length {
                pass.finish(inputs, outputs, done);
            }
        }
    }
}

impl fmt::Debug for Kernel {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Kernel({} to {}, {})", self.inputs, self.outputs, self.path.name)
    }
}
