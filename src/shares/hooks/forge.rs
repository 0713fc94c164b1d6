//! What tests make up: objects that no node holds, and tags for bytes that do not deserve them.

use std::sync::Arc;

use crate::node::{Epoch, Kind, LayoutId, ObjectId, names};
use crate::shares::buffer::{Buffer, BufferPool};
use crate::shares::format::constants::record_range;
use crate::shares::format::header::Header;
use crate::shares::format::keyring::Keyring;
use crate::shares::format::tag::TagPosition;
use crate::shares::membership::member::Member;
use crate::shares::object::{Handles, Object};

/// `changed` is the file at `path` after damage, and `sound` the same before. Gives each share in
/// it the tag that it would need, under the key that `headers` give.
pub fn tag_anew(headers: &[&[u8]], path: &str, sound: &[u8], changed: &mut [u8]) -> Option<()> {
    let headers: Vec<Header> = headers.iter().filter_map(|file| Header::parse(file).ok()).collect();
    let keyring = Keyring::from_headers(&headers.iter().collect::<Vec<_>>());
    let (id, _) = names::parse_object_path(path)?;
    let layout = keyring.layout(id.layout)?;
    let key = layout.object_key(id);
    for stripe in 0.. {
        let range = record_range(stripe);
        let (Some(before), Some(after)) = (sound.get(range.clone()), changed.get_mut(range)) else {
            break;
        };
        let mut positions = (0..layout.code.n()).map(|slot| TagPosition::Share { slot, stripe });
        if let Some(position) = positions.find(|position| key.verify(*position, before)) {
            key.write_tag(position, after);
        }
    }
    Some(())
}

pub fn object(serial: u64) -> Arc<Object> {
    let (epoch, layout) = (Epoch { number: 1, writer: 1 }, LayoutId(1));
    let id = ObjectId { epoch, serial, floor: 0, kind: Kind::Data, layout, salt: None };
    Handles::default().get(id, 1)
}

pub fn buffer(bytes: &[u8]) -> Buffer {
    let mut buffer = BufferPool::new(0).take(bytes.len());
    buffer.copy_from_slice(bytes);
    buffer
}

pub fn has_staged(member: &Member, writer: u64) -> bool {
    member.node.has_staged(|_, epoch| epoch.writer == writer)
}

/// What a header tells without any key: the layout, its design, and the node's slot.
pub fn describe(header: &[u8]) -> Option<(LayoutId, crate::code::Design, usize)> {
    let header = Header::parse(header).ok()?;
    Some((header.body.descriptor.id, header.body.descriptor.decode()?, header.slot()))
}
