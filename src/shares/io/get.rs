//! Reading a range of an object's data.

use std::ops::Range;

use super::gather;
use crate::shares::cluster::Cluster;
use crate::shares::error::Error;
use crate::shares::format::{BLOCK_BYTES, Plan, Want};
use crate::shares::object::Object;

const BLOCK: u64 = BLOCK_BYTES as u64;

/// Fills `out` with the object's data from `offset` on.
pub fn range(cluster: &Cluster, object: &Object, offset: u64, out: &mut [u8]) -> Result<(), Error> {
    let holes = what_is_left(cluster, object, offset, out)?;
    if holes.is_empty() { Ok(()) } else { Err(Error::Undecodable) }
}

/// Like [`range`], but goes on past stripes that cannot be decoded, and returns the ranges of the
/// object that they cover. `out` holds nothing of meaning there.
pub fn what_is_left(
    cluster: &Cluster,
    object: &Object,
    offset: u64,
    out: &mut [u8],
) -> Result<Vec<Range<u64>>, Error> {
    let layout = cluster.layout(object.id.layout)?;
    let stripe_bytes = layout.stripe_bytes();
    let end = offset.checked_add(out.len() as u64);
    let end = end.filter(|end| *end <= object.stripes * stripe_bytes).ok_or(Error::Undecodable)?;
    if out.is_empty() {
        return Ok(Vec::new());
    }
    let read = Read { offsets: offset..end, stripe_bytes };
    let cipher = layout.cipher(object.id)?;
    let mut decode = |stripe, plan: &Plan, shares: &[&[u8]]| {
        let blocks = read.whole_blocks_in(stripe);
        let wanted = read.part_in(stripe);
        let target = &mut out[relative_to(offset, &wanted)];
        let recover = |bytes: &mut [u8]| {
            plan.kernel.apply(shares, &mut bytes.chunks_mut(BLOCK_BYTES).collect::<Vec<_>>());
            if let Some(cipher) = &cipher {
                cipher.decrypt(blocks.start, bytes);
            }
        };
        if blocks == wanted {
            return recover(target);
        }
        let mut whole = vec![0; (blocks.end - blocks.start) as usize];
        recover(&mut whole);
        target.copy_from_slice(&whole[relative_to(blocks.start, &wanted)]);
    };
    let want = |stripe| read.want_of(stripe);
    let lost = gather::stripes(cluster, &layout, object, read.stripes(), &want, &mut decode);
    Ok(lost.into_iter().map(|stripe| read.offsets_of(stripe)).collect())
}

/// Where `offsets` lie in a buffer that starts at `start`.
fn relative_to(start: u64, offsets: &Range<u64>) -> Range<usize> {
    (offsets.start - start) as usize..(offsets.end - start) as usize
}

/// The arithmetic of one read. All offsets are in the object's data.
struct Read {
    offsets: Range<u64>,
    stripe_bytes: u64,
}

impl Read {
    fn stripes(&self) -> Range<u64> {
        self.offsets.start / self.stripe_bytes..self.offsets.end.div_ceil(self.stripe_bytes)
    }

    fn offsets_of(&self, stripe: u64) -> Range<u64> {
        stripe * self.stripe_bytes..(stripe + 1) * self.stripe_bytes
    }

    /// The offsets of a stripe that the read wants.
    fn part_in(&self, stripe: u64) -> Range<u64> {
        let whole = self.offsets_of(stripe);
        whole.start.max(self.offsets.start)..whole.end.min(self.offsets.end)
    }

    /// The same, widened to whole blocks.
    fn whole_blocks_in(&self, stripe: u64) -> Range<u64> {
        let part = self.part_in(stripe);
        part.start / BLOCK * BLOCK..part.end.next_multiple_of(BLOCK)
    }

    fn want_of(&self, stripe: u64) -> Want {
        let bytes = relative_to(self.offsets_of(stripe).start, &self.whole_blocks_in(stripe));
        Want::Blocks { first: bytes.start / BLOCK_BYTES, end: bytes.end / BLOCK_BYTES }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_wants_only_the_blocks_that_it_touches() {
        let read = Read { offsets: 5000..13_000, stripe_bytes: 3 * BLOCK };
        assert_eq!(read.stripes(), 0..2);
        assert_eq!([read.part_in(0), read.part_in(1)], [5000..12_288, 12_288..13_000]);
        assert!(read.want_of(0) == Want::Blocks { first: 1, end: 3 });
        assert!(read.want_of(1) == Want::Blocks { first: 0, end: 1 });
    }
}
