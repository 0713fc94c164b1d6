//! This layer's parsers, for the fuzz targets.

use super::entropy::Entropy;
use super::format::features::Features;
use super::format::header::Header;
use super::format::keyring::Keyring;
use super::format::layout::Layout;
use super::format::names::{self, Fence};
use super::format::tag;

/// Makes the checksum at the end of a header right.
pub fn fix_checksum(header: &mut [u8]) {
    if let Some((rest, checksum)) = header.split_last_chunk_mut() {
        *checksum = tag::sha256(rest);
    }
}

/// Looks for keys in these files. What one of them describes is then made into a layout with genuine
/// headers, which must open.
pub fn headers(files: &[Vec<u8>], entropy: &dyn Entropy) {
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
    let Some(code) = descriptor.decode() else { return };
    let layout = Layout::create(descriptor, code, entropy).expect("the entropy never fails");
    let genuine: Vec<Vec<u8>> =
        layout.all().iter().filter_map(|it| layout.header(it, Features::ALL)).collect();
    assert!(open(&parse(&genuine)).key(layout.id()) == Some(&layout.key));
}

/// No name is of two kinds.
pub fn name(name: &str) {
    let kinds = [
        names::parse_header(name).is_some(),
        Fence::parse(name).is_some(),
        names::parse_object_path(name).is_some(),
        names::parse_layout_folder(name).is_some() || names::is_folder_from(name, 0),
        names::is_litter(name),
    ];
    assert!(kinds.iter().filter(|is| **is).count() <= 1);
}
