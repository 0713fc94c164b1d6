//! The known answers of `docs/format.md`, which another implementation of the primitives gave.

use super::passphrase::{Cost, Passphrase};
use super::recipients::{Signer, opening_key};
use super::tag::{TagKey, TagPosition};
use crate::node::{Epoch, Kind, LayoutId, ObjectId, VolumeId};

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[test]
fn keys_ciphertexts_and_tags_are_as_the_format_page_has_them() {
    let page = include_str!("../../../docs/format.md");
    let table = page.split("### Known answers").nth(1).unwrap().split("\n## ").next().unwrap();
    let rows = table.lines().filter_map(|row| row.strip_suffix("` |")?.rsplit('`').next());

    let volume = VolumeId([1; 16]);
    let id = ObjectId {
        layout: LayoutId(3),
        epoch: Epoch { number: 4, writer: 5 },
        serial: 6,
        floor: 0,
        kind: Kind::Commit,
        salt: Some([2; 16]),
    };
    let shared = TagKey::secret_from_blocks(&Vec::from_iter(0..64));
    let mut answers = Vec::new();
    for secret in [&shared, &shared.joined_with(&[7; 32])] {
        let mut bytes = [0; 16];
        secret.cipher(volume, id).encrypt(4096, &mut bytes);
        let position = TagPosition::Share { slot: 1, stripe: 2 };
        answers
            .extend([hex(&bytes), hex(&secret.for_object(volume, id).tag(position, &[0; 4096]))]);
    }
    let identity = Passphrase::new("é".as_bytes()).unwrap().derive(Cost::USUAL, &[2; 16]).unwrap();
    answers.push(hex(&identity.public_key()));
    answers.push(hex(&opening_key(&identity, true).public_key()));
    answers.push(hex(&Signer::of(&identity).public_key()));
    answers.push(shared.successor(id.layout, &shared.joined_with(&[7; 32])).to_string());
    assert_eq!(answers, rows.collect::<Vec<_>>());
}
