//! What each node keeps free, so that deleting always works. No I/O.
//!
//! The invariant: after any change that is taken, each node has room to commit it, and then still
//! has its *minimum* free. That is room to write a checkpoint, to clean an object, and to write the
//! first commit of a mount after a crash in the middle of either.
//!
//! A deletion takes nothing but journal, which a checkpoint wins back. So it may go down to the
//! minimum, and waits for upkeep there. Every other change stops higher up:
//!
//! | a change that | leaves free |
//! |---|---|
//! | removes something, and makes no checkpoint larger | the minimum |
//! | removes something, but adds rows, as under a snapshot | also a margin, and what the next checkpoint needs beyond the last |
//! | removes nothing and adds nothing, as `chmod` | the whole *reserve*: the minimum, a margin, and a checkpoint and an object more |
//! | adds data or rows | the reserve and another margin |
//!
//! The margins are worth a checkpoint, so that one is not written for every few changes.

use crate::code::Code;
use crate::shares::{BLOCK_BYTES, RECORD_BYTES};

const BLOCK: u64 = BLOCK_BYTES as u64;
const RECORD: u64 = RECORD_BYTES as u64;

/// Dirty data up to this size rides in the commit, so that a small fsync costs one file a node.
pub const MAX_INLINE_BYTES: u64 = 128 << 10;
/// A commit may repeat so much of the journal, however short space is.
const LEAST_REPEAT_BYTES: u64 = 8 << 10;
/// A commit's root without its links, its trailer when space is short, and the log's own records of it.
const ROOT_BYTES: u64 = 2 << 10;
/// The most that these take in a root and in a record.
const LINK_BYTES: u64 = 72;
const OBJECT_RECORD_BYTES: u64 = 84;
const PLACEMENT_BYTES: u64 = 19;
/// A margin is this, and an eighth of a checkpoint.
const LEAST_MARGIN_BYTES: u64 = 128 << 10;
/// Under the minimum, this much is kept for a deletion that frees at least as much.
const LAST_RESORT_BYTES: u64 = 64 << 10;
/// The volume never fills a node so far by itself. One that has less counts as taking no writes.
pub const LEAST_USEFUL_BYTES: u64 = 64 << 10;
/// Healing leaves this much, which is enough to store deletions.
pub const HEALING_LEAVES_BYTES: u64 = 256 << 10;

/// The most that a change takes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Need {
    pub data: u64,
    pub records: u64,
    /// Of a checkpoint of the layer above.
    pub growth: i64,
    /// Set if it is a deletion of some kind: about the data that it frees.
    pub removes: Option<u64>,
}

/// What the reserve depends on, in bytes before encoding.
#[derive(Clone, Copy, Default)]
pub struct Load {
    /// The data and the records that no acknowledged commit has.
    pub data: u64,
    pub records: u64,
    /// What the last commit holds. A mount after a crash writes that again.
    pub last_commit: u64,
    pub links: u64,
    /// At least what a checkpoint would hold now.
    pub image: u64,
    /// What the last one holds.
    pub checkpoint: u64,
}

/// The free bytes of a node, with a file system's divided among the nodes on it.
#[derive(Clone, Copy, Default)]
pub struct Free {
    /// The least of any node, after a reshape has ended. None while a node is full.
    pub for_data: u64,
    /// The least of the nodes that can take commits.
    pub working: u64,
    /// What each node of the roomiest quorum has.
    pub quorum: u64,
}

/// Moving the live data out of some objects.
#[derive(Clone, Copy, Default)]
pub struct MoveCost {
    /// With the gaps that keep blocks whole.
    pub bytes: u64,
    /// The runs of addresses that those are in, and how many the index has for the objects now.
    pub placements: u64,
    pub old_placements: u64,
    /// What the objects take on a node.
    pub old_node_bytes: u64,
}

/// At least what the log's own records take in a checkpoint, which holds them twice.
pub fn own_image_bytes(preamble: u64, objects: u64, placements: u64) -> u64 {
    2 * (preamble + objects * OBJECT_RECORD_BYTES + placements * PLACEMENT_BYTES)
}

/// All its sizes are bytes on one node.
#[derive(Clone, Copy)]
pub struct Reserve {
    stripe_bytes: u64,
    object_bytes: u64,
    load: Load,
}

/// What things take.
impl Reserve {
    pub fn new(code: &Code, object_bytes: u64, load: Load) -> Self {
        Self { stripe_bytes: code.k_d() as u64 * BLOCK, object_bytes, load }
    }

    pub fn object_bytes(self) -> u64 {
        self.object_bytes
    }

    /// As it would be after that change.
    pub fn after(mut self, need: Need) -> Self {
        self.load.data = self.load.data.saturating_add(need.data);
        self.load.records += need.records;
        self.load.image = self.load.image.saturating_add_signed(need.growth);
        self
    }

    fn shares(self, bytes: u64) -> u64 {
        bytes.div_ceil(self.stripe_bytes).saturating_mul(RECORD)
    }

    /// The data that takes so much.
    fn data_in(self, node_bytes: u64) -> u64 {
        (node_bytes / RECORD).saturating_mul(self.stripe_bytes)
    }

    /// Each object ends in a part of a stripe, and its file in a part of a block.
    fn objects(self, bytes: u64) -> u64 {
        self.shares(bytes) + bytes.div_ceil(self.object_bytes) * (RECORD + BLOCK)
    }

    fn commit(self, bytes: u64) -> u64 {
        let whole = bytes.max(LEAST_REPEAT_BYTES) + ROOT_BYTES + self.load.links * LINK_BYTES;
        2 * (self.shares(whole) + BLOCK)
    }

    fn checkpoint(self) -> u64 {
        2 * self.objects(self.load.image)
    }

    fn cleaning(self) -> u64 {
        self.objects(self.object_bytes)
    }

    fn next_commit(self) -> u64 {
        self.commit(self.load.records + self.load.data.min(MAX_INLINE_BYTES))
    }

    /// Storing all that is dirty.
    fn pending(self) -> u64 {
        self.objects(self.load.data.saturating_sub(MAX_INLINE_BYTES)) + self.next_commit()
    }

    /// The same, and a mount's first commit after a crash before or after that.
    fn pending_and_mount(self) -> u64 {
        self.pending() + self.next_commit().max(self.for_mounting())
    }

    fn upkeep(self) -> u64 {
        self.checkpoint() + self.cleaning() + 2 * self.commit(0)
    }

    fn margin(self) -> u64 {
        self.checkpoint() / 8 + LEAST_MARGIN_BYTES
    }
}

/// What must be free before the dirty changes are stored, so that so much is left afterwards.
impl Reserve {
    pub fn minimum(self) -> u64 {
        self.pending_and_mount() + self.upkeep()
    }

    /// Enough to have the minimum after the next checkpoint too.
    fn lasting_minimum(self) -> u64 {
        let beyond_last = self.checkpoint().saturating_sub(2 * self.shares(self.load.checkpoint));
        self.minimum() + beyond_last + self.margin()
    }

    /// It does not go up and down with the size of the last commit.
    fn whole(self) -> u64 {
        let minimum = self.pending() + self.commit(0) + self.upkeep();
        minimum + self.checkpoint() + self.cleaning() + self.margin()
    }

    fn for_growth(self) -> u64 {
        self.whole() + self.margin()
    }

    /// For the first commit of a mount.
    pub fn for_mounting(self) -> u64 {
        self.commit(self.load.last_commit)
    }

    /// For any deletion that makes no checkpoint larger, once upkeep can do no more.
    pub fn for_deleting(self) -> u64 {
        self.pending_and_mount() + LAST_RESORT_BYTES
    }

    /// What is kept from files, whatever is dirty.
    pub fn kept_from_data(mut self) -> u64 {
        self.load = Load { data: MAX_INLINE_BYTES, records: 0, ..self.load };
        self.for_growth() - self.shares(MAX_INLINE_BYTES)
    }
}

/// What may be done.
impl Reserve {
    /// The data that can be stored beyond what the nodes hold.
    pub fn available(self, free: Free) -> u64 {
        self.data_in(free.for_data.saturating_sub(self.kept_from_data()))
    }

    pub fn admits(self, need: Need, free: Free) -> bool {
        let after = self.after(need);
        match need.removes {
            Some(_) if need.growth <= 0 => free.working >= after.minimum(),
            Some(_) => free.working >= after.lasting_minimum(),
            None if need.data == 0 && need.growth <= 0 => {
                free.working >= after.whole().max(after.minimum())
            }
            None => free.for_data >= after.for_growth().max(after.minimum()),
        }
    }

    /// For a volume that something else has left without its minimum, and that upkeep cannot help.
    /// Only deleting can, so that may use the last room of any quorum.
    pub fn admits_as_last_resort(self, need: Need, free: Free) -> bool {
        let Some(freed) = need.removes else { return false };
        let mut after = self.after(need);
        if need.growth > 0 {
            return free.quorum >= after.lasting_minimum();
        }
        after.load.data = after.load.data.saturating_sub(freed);
        let is_worth_it = freed >= self.data_in(2 * LAST_RESORT_BYTES);
        free.quorum >= if is_worth_it { after.pending_and_mount() } else { after.for_deleting() }
    }

    pub fn allows_checkpoint(self, free: Free) -> bool {
        free.working >= self.pending_and_mount() + self.checkpoint() + self.commit(0)
    }

    /// Whether one would win enough back, if the last and the journal take so much on a node.
    pub fn checkpoint_pays(self, last: u64, journal: u64) -> bool {
        journal + last.saturating_sub(self.checkpoint()) >= self.margin() / 2
    }

    /// A move must fit. One that costs more than it frees, as when it leaves many small pieces that
    /// every checkpoint has to list, must also keep off the minimum.
    pub fn allows_move(self, moved: MoveCost, free: Free) -> bool {
        let written = Need { records: moved.placements * PLACEMENT_BYTES, ..Need::default() };
        let added = own_image_bytes(0, 0, moved.placements.saturating_sub(moved.old_placements));
        // Two copies on the node, and room for the two of the next checkpoint.
        let cost = self.shares(moved.bytes) + 4 * added * RECORD / self.stripe_bytes;
        let loss = cost.saturating_sub(moved.old_node_bytes);
        free.working >= self.after(written).pending_and_mount() + self.objects(moved.bytes)
            && (loss == 0 || free.working >= self.minimum() + self.margin() + loss)
    }

    /// The most that a commit may hold if it repeats runs of the journal.
    pub fn repeat_bytes(self, free: Free) -> u64 {
        // It is held twice, a mount may repeat it again, and other changes come meanwhile.
        self.data_in(free.working.saturating_sub(self.minimum()) / 8).max(LEAST_REPEAT_BYTES)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::Family;

    const MIB: u64 = 1 << 20;
    const DELETION: Need = Need { data: 0, records: 200, growth: -100, removes: Some(0) };
    const UNDER_SNAPSHOT: Need = Need { growth: 60, ..DELETION };
    const CHMOD: Need = Need { growth: 0, removes: None, ..DELETION };
    const LONGER_NAME: Need = Need { growth: 60, ..CHMOD };

    fn reserve(image: u64) -> Reserve {
        let load = Load { image, checkpoint: image, ..Load::default() };
        Reserve::new(&Code::new(Family::Grs, 3, 1, 1).unwrap(), MIB, load)
    }

    fn everywhere(bytes: u64) -> Free {
        Free { for_data: bytes, working: bytes, quorum: bytes }
    }

    fn least(admits: impl Fn(Free) -> bool) -> u64 {
        (0..).step_by(4096).find(|bytes| admits(everywhere(*bytes))).unwrap()
    }

    #[test]
    fn each_kind_of_change_leaves_those_below_it_what_pays_for_a_checkpoint() {
        for image in [1000, MIB, 40 * MIB] {
            let reserve = reserve(image);
            let [deletion, under_snapshot, chmod, longer_name] =
                [DELETION, UNDER_SNAPSHOT, CHMOD, LONGER_NAME]
                    .map(|need| least(|free| reserve.admits(need, free)));
            assert!(deletion > 2 * image + MIB);
            assert!(reserve.checkpoint_pays(0, under_snapshot - deletion));
            assert!(chmod >= under_snapshot + MIB);
            assert!(reserve.checkpoint_pays(0, longer_name - chmod));
        }
    }

    #[test]
    fn the_minimum_has_room_for_a_checkpoint_and_for_cleaning_a_whole_object() {
        let reserve = reserve(3 * MIB);
        let minimum = everywhere(reserve.minimum());
        let object =
            MoveCost { bytes: MIB, placements: 1, old_placements: 1, old_node_bytes: 2 * MIB };
        assert!(reserve.allows_checkpoint(minimum) && reserve.allows_move(object, minimum));
        let crumbs = MoveCost { placements: 10_000, ..object };
        assert!(!reserve.allows_move(crumbs, minimum));
        assert!(reserve.allows_move(crumbs, everywhere(20 * MIB)));
    }

    #[test]
    fn what_is_available_can_be_written() {
        let (reserve, free) = (reserve(MIB), everywhere(10 * MIB));
        let data = reserve.available(free);
        assert!(reserve.admits(Need { data: data - data / 50, ..Need::default() }, free));
        assert!(!reserve.admits(Need { data: data + 4096, ..Need::default() }, free));
    }

    #[test]
    fn under_the_minimum_the_last_room_is_kept_for_a_deletion_that_helps() {
        let reserve = reserve(MIB);
        let large = Need { removes: Some(MIB), ..DELETION };
        let [large, small] =
            [large, DELETION].map(|need| least(|free| reserve.admits_as_last_resort(need, free)));
        assert_eq!(small - large, LAST_RESORT_BYTES);
        assert!(small <= HEALING_LEAVES_BYTES && large > LEAST_USEFUL_BYTES);
        assert!(!reserve.admits_as_last_resort(CHMOD, everywhere(100 * MIB)));
    }
}
