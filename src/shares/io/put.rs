//! Encoding an object, and storing it on a quorum.

use std::sync::Arc;

use super::upload::{self, Upload};
use crate::node::{Kind, MAX_STAGED_BYTES, ObjectId, STAGING_PADDING_BYTES, StagingOffer};
use crate::shares::buffer::Buffer;
use crate::shares::cluster::Cluster;
use crate::shares::entropy::Entropy;
use crate::shares::error::Error;
use crate::shares::format::{
    BLOCK_BYTES, Layout, NOTE_RECORD_BYTES, NoteBytes, ObjectKey, Slots, TAG_BYTES, TagPosition,
    constants,
};
use crate::shares::membership::fence;
use crate::shares::object::{self, Object};

const _: () = assert!(
    MAX_STAGED_BYTES / 2 / BLOCK_BYTES * TAG_BYTES + NOTE_RECORD_BYTES + STAGING_PADDING_BYTES
        <= BLOCK_BYTES,
    "a small commit leaves a node the padding that it needs"
);

/// Stores `data` as a new object on the nodes in `targets`. It succeeds if a quorum of them
/// synced it; the object's holders say which. `note` is for commits, and for them only.
pub fn object(
    cluster: &Cluster,
    layout: &Layout,
    id: ObjectId,
    data: &[u8],
    note: Option<&NoteBytes>,
    targets: Slots,
) -> Result<Arc<Object>, Error> {
    assert_eq!(note.is_some(), id.kind == Kind::Commit, "only a commit has a note");
    assert_eq!(id.layout, layout.id(), "an object is written in the layout that it names");
    cluster.require_quorum(layout, targets)?;
    let object = cluster.object(id, (data.len() as u64).div_ceil(layout.stripe_bytes()));
    let form = object.form(cluster.features());
    let mut files: Vec<Buffer> =
        (0..layout.code.n()).map(|_| cluster.buffer(form.bytes as usize)).collect();
    let key = layout.object_key(id);
    encode(&*cluster.entropy, layout, id, &key, data, &mut files)?;
    let is_small_commit = id.kind == Kind::Commit && form.bytes <= MAX_STAGED_BYTES as u64;
    let lease = Arc::<Object>::downgrade(&object);
    let stage =
        cluster.staging().filter(|_| is_small_commit).map(|policy| StagingOffer { policy, lease });
    let mut uploads = Vec::new();
    for (slot, mut bytes) in files.into_iter().enumerate().filter(|it| targets.contains(it.0)) {
        if let Some(note) = note {
            finish_commit(&key, object.stripes, slot, note, &mut bytes);
        }
        let (bytes, stage) = (bytes.into(), stage.clone());
        uploads.push(Upload { id, slot, copy: 0, files: form.files, bytes, stage });
    }
    let holders = upload::all(cluster, layout, &cluster.node_map(layout), uploads);
    if fence::is_overtaken(cluster) {
        return Err(Error::Overtaken);
    }
    cluster.require_quorum(layout, holders)?;
    object.set_holders(holders);
    Ok(object)
}

/// Fills one file for each slot. Each stripe is drawn, encoded and tagged in one go, while it is in
/// the processor's cache.
fn encode(
    entropy: &dyn Entropy,
    layout: &Layout,
    id: ObjectId,
    key: &ObjectKey,
    data: &[u8],
    files: &mut [Buffer],
) -> Result<(), Error> {
    let code = &layout.code;
    let stripe_bytes = layout.stripe_bytes() as usize;
    let mut draw = entropy.stream()?;
    let mut random = vec![0; code.k_s() * BLOCK_BYTES];
    let cipher = layout.cipher(id)?;
    let mut copy = Vec::new();
    for (stripe, mut blocks) in (0..).zip(data.chunks(stripe_bytes)) {
        if blocks.len() < stripe_bytes || cipher.is_some() {
            copy.clear();
            copy.extend_from_slice(blocks);
            copy.resize(stripe_bytes, 0);
            if let Some(cipher) = &cipher {
                cipher.encrypt(stripe * layout.stripe_bytes(), &mut copy);
            }
            blocks = &copy;
        }
        if !random.is_empty() {
            draw(&mut random)?;
        }
        let inputs: Vec<&[u8]> =
            blocks.chunks(BLOCK_BYTES).chain(random.chunks(BLOCK_BYTES)).collect();
        let turn = layout.turn(id, stripe);
        let mut columns: Vec<&mut [u8]> = (0..code.n()).map(|_| &mut [][..]).collect();
        for (slot, file) in files.iter_mut().enumerate() {
            columns[code.column(slot, turn)] = &mut file[constants::share_range(stripe)];
        }
        code.encoder().apply(&inputs, &mut columns);
        for (slot, file) in files.iter_mut().enumerate() {
            let record = &mut file[constants::record_range(stripe)];
            key.write_tag(TagPosition::Share { slot, stripe }, record);
        }
    }
    Ok(())
}

/// Puts the note behind a commit's shares, and fills the file's second half if it has one.
pub(super) fn finish_commit(
    key: &ObjectKey,
    stripes: u64,
    slot: usize,
    note: &NoteBytes,
    file: &mut [u8],
) {
    let end = constants::record_range(stripes).start + NOTE_RECORD_BYTES;
    let record = &mut file[end - NOTE_RECORD_BYTES..end];
    record[..note.len()].copy_from_slice(note);
    key.write_tag(TagPosition::Note { slot, stripes }, record);
    if let Some(half) = object::second_half(Kind::Commit, file.len() as u64) {
        let half = half as usize;
        // A buffer comes with whatever its last user left, which may be plaintext.
        file[end..half].fill(0);
        file.copy_within(..half, half);
    }
}
