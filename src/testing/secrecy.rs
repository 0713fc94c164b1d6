//! What the nodes' real bytes tell. The codes' own tests show secrecy by rank and by enumeration;
//! these show that the whole stack keeps it.

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tempfile::TempDir;

use super::passphrase;
use super::volume::make;
use crate::code::{Code, Design, Family, Target};
use crate::fs::{Filesystem, InodeId, NewContent, XattrMode};
use crate::shares::{BLOCK_BYTES, Entropy, Error, RECORD_BYTES, RandomStream};
use crate::store::{EntropySource, Env, Options, Reshape, Site};

const NODES: usize = 6;
const BYTE: u8 = b'A';
const FILE_BYTES: usize = 4 << 20;
const SECRETS: [&str; 5] =
    ["secret-file", "secret-link", "secret-target", "user.secret", "secret-value"];

struct Volume {
    filesystem: Arc<Filesystem>,
    sites: Vec<Site>,
    _folder: TempDir,
}

fn code() -> Code {
    Code::new(Family::Grs, NODES, 2, 2).unwrap()
}

fn system() -> Env {
    Env { keychain: passphrase::keychain(), ..Env::system(&EntropySource::Generator).unwrap() }
}

fn files(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let under = |path: PathBuf| {
        if path.is_dir() { files(&path) } else { [(path.clone(), fs::read(path).unwrap())].into() }
    };
    fs::read_dir(folder).unwrap().flat_map(|entry| under(entry.unwrap().path())).collect()
}

impl Volume {
    /// With a file of one repeated byte, a link and an extended attribute.
    fn new(env: &Env) -> Self {
        Self::of(env, &code().into())
    }

    fn of(env: &Env, design: &Design) -> Self {
        let folder = TempDir::new().unwrap();
        let sites: Vec<Site> =
            (0..NODES).map(|node| Site::directory(folder.path().join(node.to_string()))).collect();
        Filesystem::create(env, &sites, design, Some(passphrase::recipients()), (0, 0)).unwrap();
        let filesystem = Filesystem::open(env, &sites, &Options::default()).unwrap();
        let [name, link, target, key, value] = SECRETS;
        make(&filesystem, InodeId::ROOT, link, NewContent::Symlink(target.as_bytes()));
        filesystem
            .set_xattr(InodeId::ROOT, key.as_bytes(), value.as_bytes(), XattrMode::Create)
            .unwrap();
        let volume = Self { filesystem, sites, _folder: folder };
        volume.store_file(name);
        volume
    }

    fn store_file(&self, name: &str) {
        let id = make(&self.filesystem, InodeId::ROOT, name, NewContent::File);
        for offset in (0..FILE_BYTES as u64).step_by(1 << 20) {
            self.filesystem.write(id, offset, &vec![BYTE; 1 << 20]).unwrap();
        }
        self.filesystem.store().sync().unwrap();
    }

    /// One node's shares of file data, each with the column that it is.
    fn shares(&self, slot: usize) -> Vec<(usize, Vec<u8>)> {
        let code = code();
        let mut shares = Vec::new();
        for (path, bytes) in files(&self.sites[slot].path) {
            let Some(rest) = path.file_name().unwrap().to_str().unwrap().strip_prefix("d-") else {
                continue;
            };
            let turns = usize::from_str_radix(&rest[..8], 16).unwrap()..;
            let share = |(turn, record): (usize, &[u8])| {
                (code.column(slot, turn % NODES), record[..BLOCK_BYTES].to_vec())
            };
            shares.extend(turns.zip(bytes.chunks(RECORD_BYTES)).map(share));
        }
        assert!(shares.len() >= FILE_BYTES / 4 / BLOCK_BYTES);
        shares
    }

    fn all_shares(&self) -> Vec<Vec<(usize, Vec<u8>)>> {
        (0..NODES).map(|slot| self.shares(slot)).collect()
    }

    /// Whether the bytes of every two nodes, side by side, look like uniform pairs.
    fn pairs_look_uniform(&self) -> bool {
        let shares = self.all_shares();
        let bytes = |slot: usize| shares[slot].iter().flat_map(|(_, share)| share);
        pairs().all(|[a, b]| {
            let mut counts = vec![0.0; 1 << 16];
            bytes(a)
                .zip(bytes(b))
                .for_each(|(x, y)| counts[usize::from(*x) << 8 | usize::from(*y)] += 1.0);
            let expected = counts.iter().sum::<f64>() / 65536.0;
            let chi_square: f64 =
                counts.iter().map(|count| (count - expected).powi(2) / expected).sum();
            // Its standard deviation is 362, so chance gets this far out about once in 10^15.
            (chi_square - 65535.0).abs() < 8.0 * 362.0
        })
    }

    fn no_share_repeats(&self) -> bool {
        let mut seen = HashSet::new();
        self.all_shares().into_iter().flatten().all(|(_, share)| seen.insert(share))
    }

    /// Whether any file's name or bytes hold one of the secrets, or a run of the file's content.
    fn shows_plaintext(&self) -> bool {
        self.sites
            .iter()
            .flat_map(|site| files(&site.path))
            .any(|(path, bytes)| holds(path.as_os_str().as_encoded_bytes()) || holds(&bytes))
    }
}

fn holds(bytes: &[u8]) -> bool {
    let mut needles = SECRETS.iter().map(|secret| secret.as_bytes()).chain([&[BYTE; 12][..]]);
    needles.any(|needle| bytes.windows(needle.len()).any(|window| window == needle))
}

fn pairs() -> impl Iterator<Item = [usize; 2]> {
    (0..NODES).flat_map(|a| (a + 1..NODES).map(move |b| [a, b]))
}

#[test]
fn any_two_nodes_hold_uniform_bytes_and_no_plaintext() {
    let volume = Volume::new(&system());
    assert!(volume.pairs_look_uniform());
    assert!(!volume.shows_plaintext());
}

#[test]
fn the_same_data_twice_gives_different_shares() {
    let volume = Volume::new(&system());
    volume.store_file("again");
    assert!(volume.no_share_repeats());
}

#[test]
fn these_checks_fail_when_the_random_blocks_are_fixed() {
    struct Fixed(u8);
    impl Entropy for Fixed {
        fn stream(&self) -> Result<RandomStream<'_>, Error> {
            Ok(Box::new(|bytes| {
                // A fixed pattern that is not constant, so that a glance at one node shows nothing.
                bytes.iter_mut().zip(0u32..).for_each(|(byte, index)| {
                    *byte = self.0 & (index.wrapping_mul(0x9e37_79b9) >> 24) as u8
                });
                Ok(())
            }))
        }
    }
    for mask in [0, 0xff] {
        let volume = Volume::new(&Env { entropy: Arc::new(Fixed(mask)), ..system() });
        assert!(!volume.pairs_look_uniform());
        assert!(!volume.no_share_repeats());
    }
    let volume = Volume::new(&system());
    fs::write(volume.sites[0].path.join("leak"), SECRETS[2]).unwrap();
    assert!(volume.shows_plaintext());
}

/// How many ways there are to combine two nodes of `earlier` with two others of `later`, and in how
/// many the first stripe then gives the file's first block.
fn mixed_decodings(
    earlier: &[Vec<(usize, Vec<u8>)>],
    later: &[Vec<(usize, Vec<u8>)>],
) -> (usize, usize) {
    let code = code();
    let mut tried = 0;
    let mut decoded = 0;
    for (old, new) in pairs().flat_map(|old| pairs().map(move |new| (old, new))) {
        let stolen =
            [&earlier[old[0]][0], &earlier[old[1]][0], &later[new[0]][0], &later[new[1]][0]];
        let columns: BTreeMap<usize, &[u8]> =
            stolen.iter().map(|(column, share)| (*column, &share[..])).collect();
        if columns.len() < 4 || old.iter().any(|node| new.contains(node)) {
            continue;
        }
        let recipe = code
            .recipe(
                &[Target::Block(0), Target::Block(1)],
                &columns.keys().copied().collect::<Vec<_>>(),
            )
            .unwrap();
        let [mut first, mut second] = [[0; BLOCK_BYTES]; 2];
        recipe.kernel.apply(
            &recipe.columns.iter().map(|column| columns[column]).collect::<Vec<_>>(),
            &mut [&mut first, &mut second],
        );
        tried += 1;
        decoded += usize::from(first == [BYTE; BLOCK_BYTES] || second == [BYTE; BLOCK_BYTES]);
    }
    (tried, decoded)
}

#[test]
fn shares_from_before_and_after_a_refresh_do_not_combine() {
    let volume = Volume::new(&system());
    let stored =
        || volume.sites.iter().flat_map(|site| files(&site.path)).collect::<BTreeMap<_, _>>();
    let before = volume.all_shares();
    let old_files = stored();
    assert_eq!(mixed_decodings(&before, &volume.all_shares()), (90, 90));

    let store = volume.filesystem.store();
    store.begin_reshape(&Reshape::on_the_same_nodes(code())).unwrap();
    store.migrate(&mut |_, _| true).unwrap();
    let (tried, decoded) = mixed_decodings(&before, &volume.all_shares());
    assert_eq!((tried > 0, decoded), (true, 0));

    let blocks = |files: &BTreeMap<PathBuf, Vec<u8>>| {
        files
            .values()
            .flat_map(|bytes| bytes.chunks(RECORD_BYTES))
            .map(<[u8]>::to_vec)
            .collect::<HashSet<_>>()
    };
    assert!(blocks(&stored()).is_disjoint(&blocks(&old_files)), "an old share or header is left");
}

/// The data blocks of every stripe of every object, as one who has all nodes gets them without any key.
fn decoded_blocks(volume: &Volume, design: &Design) -> Vec<Vec<u8>> {
    let code = design.stripes();
    let by_node: Vec<_> = volume.sites.iter().map(|site| files(&site.path)).collect();
    let mut blocks = Vec::new();
    for (path, bytes) in &by_node[0] {
        let name = path.file_name().unwrap().to_str().unwrap();
        let [b'c' | b'd' | b'k', b'-', ..] = name.as_bytes() else { continue };
        let serial = usize::from_str_radix(&name[2..10], 16).unwrap();
        let relative = path.strip_prefix(&volume.sites[0].path).unwrap();
        let half = if name.starts_with('c') { bytes.len() / 2 } else { bytes.len() };
        for stripe in 0..half / RECORD_BYTES {
            let mut shares = vec![None; NODES];
            for (slot, site) in volume.sites.iter().enumerate() {
                let record = &by_node[slot][&site.path.join(relative)][stripe * RECORD_BYTES..];
                shares[code.column(slot, (serial + stripe) % NODES)] = Some(&record[..BLOCK_BYTES]);
            }
            blocks.extend(code.decode(&shares).unwrap());
        }
    }
    assert!(blocks.len() >= 2 * FILE_BYTES / BLOCK_BYTES);
    blocks
}

/// A volume in which the same file is stored again and again, and its decoded blocks.
fn repetitive(compact: bool, passphrase: bool) -> (Volume, Vec<Vec<u8>>) {
    let design = Design { code: code(), compact, passphrase };
    let volume = Volume::of(&system(), &design);
    volume.store_file("again");
    volume.store_file("secret-file, once more");
    let blocks = decoded_blocks(&volume, &design);
    (volume, blocks)
}

/// Whether no plaintext shows, and whether no block repeats.
fn verdicts(blocks: &[Vec<u8>]) -> [bool; 2] {
    let distinct: HashSet<_> = blocks.iter().collect();
    [!blocks.iter().any(|block| holds(block)), distinct.len() == blocks.len()]
}

#[test]
fn with_a_cipher_neither_the_shares_nor_the_decoded_stripes_show_or_repeat_anything() {
    for (compact, passphrase) in [(true, false), (false, true), (true, true)] {
        let (volume, blocks) = repetitive(compact, passphrase);
        assert!(!volume.shows_plaintext() && volume.no_share_repeats());
        assert_eq!(verdicts(&blocks), [true, true]);
    }
}

#[test]
fn those_checks_fail_without_a_cipher_and_with_one_whose_keystream_repeats() {
    let (_, mut blocks) = repetitive(false, false);
    assert_eq!(verdicts(&blocks), [false, false]);
    let keystream: Vec<u8> = (0..BLOCK_BYTES).map(|_| rand::random()).collect();
    for block in &mut blocks {
        block.iter_mut().zip(&keystream).for_each(|(byte, key)| *byte ^= key);
    }
    assert_eq!(verdicts(&blocks), [true, false]);
}
