//! A code, the nodes that hold its columns, and the keys of their objects.

use std::collections::BTreeSet;

use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use zeroize::Zeroizing;

use super::cipher::Cipher;
use super::constants::BLOCK_BYTES;
use super::descriptor::Descriptor;
use super::features::Features;
use super::header::{Body, Header, KEY_BLOCK_BYTES, KeyShare};
use super::lock::{Lock, OpenedLock, Secret};
use super::plan::Planner;
use super::recipients::{PublicKeys, Recipients};
use super::secrets::Secrets;
use super::slots::Slots;
use super::tag::{ObjectKey, TagKey};
use crate::code::{Code, Design, Target};
use crate::node::{LayoutId, NodeId, ObjectId};
use crate::shares::entropy::Entropy;
use crate::shares::error::Error;

/// How many choices of headers are tried for the tag key. The first serves unless a header is
/// forged; the limit keeps many forgeries from making the search endless.
const KEY_ATTEMPTS: usize = 2000;

pub struct Layout {
    pub descriptor: Descriptor,
    pub design: Design,
    /// That of the stripes of objects.
    pub code: Code,
    pub key: TagKey,
    pub(in crate::shares) secrets: Secrets,
    /// By slot. One is unknown only if the headers that were found do not determine it.
    key_shares: Vec<Option<KeyShare>>,
    pub(in crate::shares) planner: Planner,
}

impl Layout {
    /// Draws a new key and shares it out as one stripe of short blocks. A design with a passphrase
    /// needs `recipients`. If it or the layout `before` it has one, it gets the id by which it
    /// [follows](Self::follows) that.
    pub fn create(
        mut descriptor: Descriptor,
        design: Design,
        recipients: Option<&Recipients>,
        before: Option<&Self>,
        entropy: &dyn Entropy,
    ) -> Result<Self, Error> {
        let code = &design.code;
        let mut blocks = Zeroizing::new(vec![0; (code.k_d() + code.k_s()) * KEY_BLOCK_BYTES]);
        entropy.stream()?(&mut blocks)?;
        let inputs: Vec<&[u8]> = blocks.chunks(KEY_BLOCK_BYTES).collect();
        let mut columns = vec![[0; KEY_BLOCK_BYTES]; code.n()];
        let mut outputs: Vec<&mut [u8]> = columns.iter_mut().map(|share| &mut share[..]).collect();
        code.encoder().apply(&inputs, &mut outputs);
        let key_shares = (0..code.n()).map(|slot| Some(columns[code.column(slot, 0)])).collect();
        let blocks = &blocks[..code.k_d() * KEY_BLOCK_BYTES];
        let key = TagKey::from_blocks(blocks);
        let mut second = Secret::default();
        let mut secret =
            if design.encrypts() { TagKey::secret_from_blocks(blocks) } else { key.clone() };
        if design.passphrase {
            entropy.stream()?(&mut second[..])?;
            secret = secret.joined_with(&second);
        }
        if let Some(before) = before.filter(|it| it.design.passphrase || design.passphrase) {
            descriptor.id = before.secret().successor(before.id(), &secret);
        }
        let secrets = match recipients.filter(|_| design.passphrase) {
            Some(recipients) => {
                let lock = Lock::new((&descriptor, &key), &second, 0, recipients, entropy)?;
                let opened = OpenedLock::made(second, recipients.clone()).into();
                Secrets::Unlocked { joined: secret, opened, lock }
            }
            None => Secrets::of(&design, blocks, None).ok_or(Error::Locked)?,
        };
        Ok(Self { key_shares, secrets, ..Self::with_key(descriptor, design, key) })
    }

    pub fn with_key(descriptor: Descriptor, design: Design, key: TagKey) -> Self {
        Self {
            descriptor,
            key,
            secrets: if design.encrypts() { Secrets::Lost } else { Secrets::None },
            key_shares: vec![None; design.n()],
            planner: Planner::default(),
            code: design.stripes(),
            design,
        }
    }

    fn with_secrets(&self, secrets: Secrets) -> Self {
        let bare = Self::with_key(self.descriptor.clone(), self.design.clone(), self.key.clone());
        Self { secrets, key_shares: self.key_shares.clone(), ..bare }
    }

    pub(in crate::shares) fn unlocked(&self, opened: OpenedLock) -> Self {
        self.with_secrets(self.secrets.clone().unlocked(opened))
    }

    /// The same layout with a lock for other recipients.
    pub fn relocked(&self, recipients: &Recipients, entropy: &dyn Entropy) -> Result<Self, Error> {
        let owner = (&self.descriptor, &self.key);
        Ok(self.with_secrets(self.secrets.relocked(owner, recipients, entropy)?))
    }

    pub fn recipients(&self) -> Option<&Recipients> {
        self.secrets.opened().map(|opened| &opened.recipients)
    }

    pub fn public_keys(&self) -> Option<&PublicKeys> {
        self.recipients().map(Recipients::public)
    }

    pub fn has_signed_lock(&self) -> bool {
        self.public_keys().is_some_and(PublicKeys::any_signs)
    }

    /// Whether its lock was opened by a key that has not signed it.
    pub fn has_unproven_lock(&self) -> bool {
        self.secrets.opened().is_some_and(|opened| !opened.is_proven)
    }

    /// Whether one who had the secrets of both made this layout to take the place of `before`.
    /// Release 1.1 drew all ids at random.
    pub fn follows(&self, before: &Self) -> bool {
        self.id() == before.secret().successor(before.id(), self.secret())
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        self.id() == other.id() && self.secret() == other.secret()
    }

    fn secret(&self) -> &TagKey {
        self.secrets.for_objects().unwrap_or(&self.key)
    }

    /// What its headers have for a lock.
    pub(in crate::shares) fn stored_lock(&self) -> &[u8] {
        self.secrets.lock().map_or(&[], Lock::stored)
    }

    /// Finds the tag key from headers that all carry one descriptor. A key is right if it makes
    /// genuine the very headers that it came from.
    pub(in crate::shares) fn open(mut headers: Vec<&Header>) -> Option<Self> {
        let descriptor = headers.first()?.body.descriptor.clone();
        let design = descriptor.decode()?;
        let code = design.code.clone();
        let blocks: Vec<Target> = (0..code.k_d()).map(Target::Block).collect();
        let mut shuffler = StdRng::seed_from_u64(0);
        for _ in 0..KEY_ATTEMPTS {
            let (secret, used) = combine(&code, &headers, &blocks)?;
            let key = TagKey::from_blocks(&secret);
            if used.iter().all(|header| header.is_genuine(&key)) {
                headers.retain(|header| header.is_genuine(&key));
                let columns: Vec<Target> =
                    (0..code.n()).map(|slot| Target::Column(code.column(slot, 0))).collect();
                let share = |bytes: &[u8]| bytes.try_into().ok();
                let key_shares = match combine(&code, &headers, &columns) {
                    Some((all, _)) => all.chunks(KEY_BLOCK_BYTES).map(share).collect(),
                    None => columns
                        .chunks(1)
                        .map(|one| share(&combine(&code, &headers, one)?.0))
                        .collect(),
                };
                let locks = headers.iter().filter_map(|header| Lock::parse(&header.lock, &key));
                let secrets = Secrets::of(&design, &secret, locks.max_by_key(Lock::serial))?;
                return Some(Self {
                    key_shares,
                    secrets,
                    ..Self::with_key(descriptor, design, key)
                });
            }
            headers.shuffle(&mut shuffler);
        }
        None
    }

    /// The bytes of this slot's header, with the very key share that it first had.
    pub(in crate::shares) fn header(&self, slot: usize, features: Features) -> Option<Vec<u8>> {
        let key_share = self.key_shares[slot]?;
        let body = Body { descriptor: self.descriptor.clone(), slot: slot as u8, key_share };
        Some(body.encode(&self.key, &features.list([&self.design]), self.stored_lock()))
    }

    /// Whether it was opened with too few of its headers. No tag of its objects then passes, which
    /// says nothing of those.
    pub fn lacks_secret(&self) -> bool {
        matches!(self.secrets, Secrets::Lost)
    }

    /// The key for the tags of one object.
    pub fn object_key(&self, id: ObjectId) -> ObjectKey {
        self.secret().for_object(self.descriptor.volume, id)
    }

    /// The cipher of one object, if this layout has any. It fails if the key is not known.
    pub fn cipher(&self, id: ObjectId) -> Result<Option<Cipher>, Error> {
        match (self.design.encrypts(), self.secrets.for_objects(), id.salt) {
            (false, _, _) => Ok(None),
            (true, Some(secret), Some(_)) => Ok(Some(secret.cipher(self.descriptor.volume, id))),
            (true, _, _) => Err(Error::Undecodable),
        }
    }

    /// Which turn of the rotation a stripe has. Adding the serial rotates objects of one stripe too.
    pub fn turn(&self, id: ObjectId, stripe: u64) -> usize {
        (id.serial.wrapping_add(stripe) % self.code.n() as u64) as usize
    }

    pub fn id(&self) -> LayoutId {
        self.descriptor.id
    }

    pub fn nodes(&self) -> &[NodeId] {
        &self.descriptor.nodes
    }

    pub fn slot_of(&self, node: NodeId) -> Option<usize> {
        self.nodes().iter().position(|other| *other == node)
    }

    pub fn all(&self) -> Slots {
        Slots(u64::MAX >> (64 - self.code.n()))
    }

    /// The data in one stripe.
    pub fn stripe_bytes(&self) -> u64 {
        (self.code.k_d() * BLOCK_BYTES) as u64
    }

    /// The most stripes to fetch at once: some megabytes of shares, whatever the code.
    pub fn batch_stripes(&self) -> u64 {
        (1024 / (self.code.k_d() + self.code.k_s())).clamp(1, 256) as u64
    }

    /// The slots of those of the nodes that are in this layout.
    pub fn slots_of(&self, nodes: impl IntoIterator<Item = NodeId>) -> Slots {
        nodes.into_iter().filter_map(|node| self.slot_of(node)).collect()
    }

    pub fn decodes(&self, slots: Slots) -> bool {
        slots.len() >= enough_to_read(&self.code) || self.code.decodes(slots.0)
    }

    /// Whether these nodes may write: they decode, and any two such sets have a node in common.
    pub fn is_quorum(&self, slots: Slots) -> bool {
        2 * slots.len() > self.code.n() && self.decodes(slots)
    }

    pub fn require_quorum(&self, slots: Slots) -> Result<(), Error> {
        if self.is_quorum(slots) {
            return Ok(());
        }
        let total = self.code.n();
        Err(Error::NoQuorum {
            found: slots.len(),
            total,
            needed: enough_to_read(&self.code).max(total / 2 + 1),
        })
    }

    /// How many more of these nodes may be lost, whichever they are. Negative if they do not decode.
    pub fn margin(&self, slots: Slots) -> i64 {
        let spare = slots.len() as i64 - enough_to_read(&self.code) as i64;
        if spare < 0 && self.decodes(slots) { 0 } else { spare }
    }
}

/// Any set of this many nodes decodes.
pub fn enough_to_read(code: &Code) -> usize {
    code.n() + 1 - code.d()
}

/// Computes `targets` of the key's stripe from the first headers that suffice, and names those.
fn combine<'a>(
    code: &Code,
    headers: &[&'a Header],
    targets: &[Target],
) -> Option<(Zeroizing<Vec<u8>>, Vec<&'a Header>)> {
    let column = |header: &Header| code.column(header.slot(), 0);
    let mut seen = BTreeSet::new();
    let order: Vec<usize> =
        headers.iter().map(|header| column(header)).filter(|it| seen.insert(*it)).collect();
    let recipe = code.recipe(targets, &order)?;
    let holder = |wanted: &usize| headers.iter().copied().find(|header| column(header) == *wanted);
    let used: Vec<&Header> = recipe.columns.iter().map(holder).collect::<Option<_>>()?;
    let inputs: Vec<&[u8]> = used.iter().map(|header| &header.body.key_share[..]).collect();
    let mut result = Zeroizing::new(vec![0; targets.len() * KEY_BLOCK_BYTES]);
    recipe.kernel.apply(&inputs, &mut result.chunks_mut(KEY_BLOCK_BYTES).collect::<Vec<_>>());
    Some((result, used))
}
