//! Encoding an object, and storing it on a quorum.

use std::sync::Arc;

use super::object::second_half;
use super::tag::{ObjectKey, Place};
use super::upload::Upload;
use super::{
    BLOCK_BYTES, Buffer, Cluster, Error, Kind, Layout, Note, Object, ObjectId, RECORD_BYTES, Slots,
    Writes,
};

/// Which turn of the rotation a stripe has. Adding the serial rotates objects of one stripe too.
pub(super) fn turn(layout: &Layout, id: ObjectId, stripe: u64) -> usize {
    (id.serial.wrapping_add(stripe) % layout.code.n() as u64) as usize
}

/// Puts the note behind a commit's shares, and fills the file's second half if it has one.
pub(super) fn finish_commit(
    key: &ObjectKey,
    object: &Object,
    slot: usize,
    note: &Note,
    file: &mut [u8],
) {
    let end = object.file_bytes() as usize;
    let record = &mut file[object.stripes as usize * RECORD_BYTES..end];
    record[..note.len()].copy_from_slice(note);
    key.seal(Place::Note { slot, stripes: object.stripes }, record);
    if let Some(half) = second_half(Kind::Commit, file.len() as u64) {
        let half = half as usize;
        // A buffer comes with whatever its last user left, which may be plaintext.
        file[end..half].fill(0);
        file.copy_within(..half, half);
    }
}

impl Cluster {
    /// Stores `data` as a new object on the nodes in `targets`. It succeeds if a quorum of them
    /// synced it; the object's holders say which. `note` is for commits, and for them only.
    pub fn write(
        &self,
        layout: &Layout,
        id: ObjectId,
        data: &[u8],
        note: Option<&Note>,
        targets: Slots,
    ) -> Result<Arc<Object>, Error> {
        debug_assert_eq!(note.is_some(), id.kind == Kind::Commit);
        self.require_quorum(layout, targets)?;
        let object = self.object(id, (data.len() as u64).div_ceil(layout.stripe_bytes()));
        let form = object.form(self.features());
        let files = self.encode(layout, &object, form.bytes as usize, data, note)?;
        let uploads = files.into_iter().enumerate().filter(|(slot, _)| targets.contains(*slot));
        let upload = |(slot, bytes)| Upload { slot, copy: 0, files: form.files, bytes };
        let uploads = uploads.map(upload).collect();
        let holders = self.upload(layout, &self.roster(layout), id, uploads);
        if self.is_overtaken() {
            return Err(Error::Overtaken);
        }
        self.require_quorum(layout, holders)?;
        object.set_holders(holders);
        Ok(object)
    }

    /// Fails unless these nodes may write. If only full nodes are lacking, the cause is space.
    pub fn require_quorum(&self, layout: &Layout, slots: Slots) -> Result<(), Error> {
        layout.require_quorum(slots).map_err(|error| {
            let full = self.roster(layout).select(|state| state.writes == Writes::Full);
            if layout.is_quorum(slots | full) { Error::NoSpace } else { error }
        })
    }

    /// Each stripe is drawn, encoded and tagged in one go, while it is in the processor's cache.
    fn encode(
        &self,
        layout: &Layout,
        object: &Object,
        file_bytes: usize,
        data: &[u8],
        note: Option<&Note>,
    ) -> Result<Vec<Buffer>, Error> {
        let (code, stripe_bytes) = (&layout.code, layout.stripe_bytes() as usize);
        let key = layout.key.for_object(layout.descriptor.volume, object.id);
        let mut files: Vec<Buffer> = (0..code.n()).map(|_| self.buffer(file_bytes)).collect();
        let mut draw = self.entropy.stream()?;
        let mut random = vec![0; code.k_s() * BLOCK_BYTES];
        for (index, mut blocks) in data.chunks(stripe_bytes).enumerate() {
            let stripe = index as u64;
            let padded;
            if blocks.len() < stripe_bytes {
                padded = [blocks, &vec![0; stripe_bytes - blocks.len()]].concat();
                blocks = &padded;
            }
            draw(&mut random)?;
            let inputs: Vec<&[u8]> =
                blocks.chunks(BLOCK_BYTES).chain(random.chunks(BLOCK_BYTES)).collect();
            let (turn, start) = (turn(layout, object.id, stripe), index * RECORD_BYTES);
            let mut columns: Vec<&mut [u8]> = (0..code.n()).map(|_| &mut [][..]).collect();
            for (slot, file) in files.iter_mut().enumerate() {
                columns[code.column(slot, turn)] = &mut file[start..start + BLOCK_BYTES];
            }
            code.encoder().apply(&inputs, &mut columns);
            for (slot, file) in files.iter_mut().enumerate() {
                key.seal(Place::Share { slot, stripe }, &mut file[start..start + RECORD_BYTES]);
            }
        }
        if let Some(note) = note {
            for (slot, file) in files.iter_mut().enumerate() {
                finish_commit(&key, object, slot, note, file);
            }
        }
        Ok(files)
    }
}
