//! This layer's parsers, for the fuzz targets.

use crate::node::{LayoutId, VolumeId};
use crate::shares::entropy::Entropy;
use crate::shares::format::descriptor::Descriptor;
use crate::shares::format::features::Features;
use crate::shares::format::header::Header;
use crate::shares::format::keyring::Keyring;
use crate::shares::format::layout::Layout;
use crate::shares::format::lock::{Lock, Secret};
use crate::shares::format::passphrase::Passphrase;
use crate::shares::format::recipients::Recipients;
use crate::shares::format::tag;

/// Makes the checksum at the end of a header right.
pub fn fix_checksum(header: &mut [u8]) {
    if let Some((rest, checksum)) = header.split_last_chunk_mut() {
        *checksum = tag::sha256(rest);
    }
}

/// Looks for keys in these files. What one of them describes is then made into a layout with genuine
/// headers, which must open.
pub fn headers(files: &[Vec<u8>], recipients: &Recipients, entropy: &dyn Entropy) {
    let parse = |files: &[Vec<u8>]| -> Vec<Header> {
        files
            .iter()
            .filter_map(|file| Header::parse(file).ok().or_else(|| Header::guess(file)))
            .collect()
    };
    let open = |headers: &[Header]| Keyring::from_headers(&headers.iter().collect::<Vec<_>>());
    let headers = parse(files);
    open(&headers);
    let Some(descriptor) = headers.first().map(|it| it.body.descriptor.clone()) else { return };
    let Some(design) = descriptor.decode() else { return };
    let layout = Layout::create(descriptor, design, Some(recipients), None, entropy)
        .expect("the entropy never fails");
    let genuine: Vec<Vec<u8>> =
        layout.all().iter().filter_map(|it| layout.header(it, Features::ALL)).collect();
    assert!(open(&parse(&genuine)).key(layout.id()) == Some(&layout.key));
}

/// Changes a lock behind its encryption, as one who has the tag key can, and tries to open it.
pub fn lock(
    recipients: &Recipients,
    typed: &Passphrase,
    entropy: &dyn Entropy,
    change: impl FnOnce(&mut Vec<u8>),
) {
    let (volume, id) = (VolumeId([1; 16]), LayoutId(1));
    let descriptor = Descriptor { volume, id, generation: 0, nodes: Vec::new(), code: Vec::new() };
    let (key, secret) = (tag::TagKey::from_blocks(b""), Secret::new([7; 32]));
    let owner = (&descriptor, &key);
    let lock = Lock::new(owner, &secret, 0, recipients, entropy).expect("it is sound");
    let Some(changed) = Lock::parse(&lock.tampered(&key, change), &key) else { return };
    // A cost may be within the bounds, and still be more than a fuzzer has.
    if changed.keys().cost.memory_kib.saturating_mul(changed.keys().cost.passes) > 1 << 10 {
        return;
    }
    let Ok(Some((recipient, identity))) = changed.keys().admit(typed) else { return };
    if let Some(opened) = changed.open(owner, &identity) {
        assert!(opened.second == secret && opened.recipients.public() == recipients.public());
        assert_eq!(opened.is_proven, recipients.public().signs(recipient));
    }
}
