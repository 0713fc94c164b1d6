//! Encoding, decoding and repair of one stripe, for users of the library.

use rand::rngs::{StdRng, SysRng};
use rand::{Rng, SeedableRng};
use zeroize::Zeroizing;

use super::definition::Code;
use super::error::Error;
use super::recipe::Target;
use super::scheme::members;
use crate::field::Kernel;

impl Code {
    /// Turns k_D blocks of one length into n shares of that length, one for each node.
    ///
    /// The k_S random blocks come from a cryptographic generator that the operating system seeds
    /// anew for each call, so the same data never gives the same shares twice.
    ///
    /// # Errors
    /// [`Error::WrongCount`], [`Error::UnequalLengths`] or [`Error::NoRandomness`].
    pub fn encode(&self, blocks: &[impl AsRef<[u8]>]) -> Result<Vec<Vec<u8>>, Error> {
        expect_count(self.k_d(), blocks.len())?;
        let length = common_length(blocks.iter())?;
        let mut generator = StdRng::try_from_rng(&mut SysRng)
            .map_err(|error| Error::NoRandomness(error.to_string()))?;
        let mut random = Zeroizing::new(vec![vec![0; length]; self.k_s()]);
        random.iter_mut().for_each(|block| generator.fill_bytes(block));
        let inputs = blocks.iter().map(AsRef::as_ref).chain(random.iter().map(Vec::as_slice));
        Ok(apply(self.encoder(), &inputs.collect::<Vec<_>>(), self.n(), length))
    }

    /// All k_D blocks, from the n shares in order with `None` for each that is missing.
    ///
    /// Shares are taken on trust: an altered one gives wrong blocks, not an error.
    ///
    /// # Errors
    /// [`Error::WrongCount`], [`Error::UnequalLengths`] or [`Error::TooFewShares`].
    pub fn decode(&self, shares: &[Option<impl AsRef<[u8]>>]) -> Result<Vec<Vec<u8>>, Error> {
        self.compute(&(0..self.k_d()).map(Target::Block).collect::<Vec<_>>(), shares)
    }

    /// One block, from any shares that determine it, such as those of its [`Code::recovery_set`].
    ///
    /// ```
    /// use secfs::code::{Code, Family};
    ///
    /// let code = Code::new(Family::Grs, 9, 1, 2)?;
    /// let shares = code.encode(&["a", "b", "c", "d", "e", "f"])?;
    /// let mut fetched = vec![None; 9];
    /// for node in code.recovery_set(4)? {
    ///     fetched[node] = Some(&shares[node]);
    /// }
    /// assert_eq!(fetched.iter().flatten().count(), 2);
    /// assert_eq!(code.decode_block(4, &fetched)?, b"e");
    /// # Ok::<(), secfs::code::Error>(())
    /// ```
    ///
    /// # Errors
    /// Those of [`Code::decode`], and [`Error::OutOfRange`].
    pub fn decode_block(
        &self,
        block: usize,
        shares: &[Option<impl AsRef<[u8]>>],
    ) -> Result<Vec<u8>, Error> {
        Ok(self.compute(&[Target::Block(below(self.k_d(), block)?)], shares)?.remove(0))
    }

    /// The very share that `node` had, from the others.
    ///
    /// # Errors
    /// Those of [`Code::decode`], and [`Error::OutOfRange`].
    pub fn repair(
        &self,
        node: usize,
        shares: &[Option<impl AsRef<[u8]>>],
    ) -> Result<Vec<u8>, Error> {
        Ok(self.compute(&[Target::Column(below(self.n(), node)?)], shares)?.remove(0))
    }

    /// The at most r nodes from which `block` is read: the support of its row of B.
    ///
    /// # Errors
    /// [`Error::OutOfRange`] unless `block` is below k_D.
    pub fn recovery_set(&self, block: usize) -> Result<Vec<usize>, Error> {
        Ok(members(self.recovery_sets(below(self.k_d(), block)?)[0]).collect())
    }

    fn compute(
        &self,
        targets: &[Target],
        shares: &[Option<impl AsRef<[u8]>>],
    ) -> Result<Vec<Vec<u8>>, Error> {
        expect_count(self.n(), shares.len())?;
        let length = common_length(shares.iter().flatten())?;
        let present: Vec<usize> = (0..self.n()).filter(|&node| shares[node].is_some()).collect();
        let recipe = self.recipe(targets, &present).ok_or(Error::TooFewShares)?;
        let inputs = recipe.columns.iter().flat_map(|&node| &shares[node]).map(AsRef::as_ref);
        Ok(apply(&recipe.kernel, &inputs.collect::<Vec<_>>(), targets.len(), length))
    }
}

fn apply(kernel: &Kernel, inputs: &[&[u8]], count: usize, length: usize) -> Vec<Vec<u8>> {
    let mut outputs = vec![vec![0; length]; count];
    kernel.apply(inputs, &mut outputs.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>());
    outputs
}

fn below(limit: usize, index: usize) -> Result<usize, Error> {
    if index < limit { Ok(index) } else { Err(Error::OutOfRange(index)) }
}

fn expect_count(expected: usize, found: usize) -> Result<(), Error> {
    if expected == found { Ok(()) } else { Err(Error::WrongCount { expected, found }) }
}

fn common_length(blocks: impl Iterator<Item = impl AsRef<[u8]>>) -> Result<usize, Error> {
    let mut lengths = blocks.map(|block| block.as_ref().len());
    let first = lengths.next().unwrap_or(0);
    if lengths.all(|length| length == first) { Ok(first) } else { Err(Error::UnequalLengths) }
}
