//! Locks and layouts that were made without the passphrase, on real directories.

use std::sync::Arc;

use tempfile::TempDir;

use super::passphrase;
use super::volume::make;
use crate::code::{Code, Design, Family};
use crate::fs::{self, Filesystem, InodeId, NewContent};
use crate::shares;
use crate::store::{EntropySource, Env, Error, Options, Recipients, Reshape, Rewind, Site};

struct Nodes {
    sites: Vec<Site>,
    _folder: TempDir,
}

/// With the passphrase, and not the recovery key.
fn env() -> Env {
    let env = Env::system(&EntropySource::Generator).unwrap();
    let source = |wrong| (wrong == 0).then(passphrase::typed).ok_or("it is wrong".into());
    env.keychain.set_source(Some(Box::new(source)));
    env
}

fn layout(recipients: Option<&Recipients>) -> Reshape {
    let code = Code::new(Family::Grs, 3, 1, 1).unwrap();
    let design = Design { code, compact: false, passphrase: recipients.is_some() };
    Reshape { recipients: recipients.cloned(), ..Reshape::on_the_same_nodes(design) }
}

impl Nodes {
    fn new(recipients: Option<&Recipients>) -> Self {
        let folder = TempDir::new().unwrap();
        let sites: Vec<Site> =
            (0..3).map(|node| Site::directory(folder.path().join(node.to_string()))).collect();
        Filesystem::create(&env(), &sites, &layout(recipients).design, recipients, (0, 0)).unwrap();
        Self { sites, _folder: folder }
    }

    fn open(&self, options: &Options) -> Result<Arc<Filesystem>, Error> {
        Filesystem::open(&env(), &self.sites, options).map_err(|error| match error {
            fs::Error::Store(error) => error,
            other => panic!("{other}"),
        })
    }

    /// Leaves the newest commit in a layout that does not follow the present one.
    fn move_unlinked(&self, to: &Reshape) {
        let filesystem = self.open(&Options::default()).unwrap();
        filesystem.store().announce_unlinked(to).unwrap();
        make(&filesystem, InodeId::ROOT, "planted", NewContent::File);
        filesystem.store().sync().unwrap();
    }

    fn warnings(&self) -> String {
        self.open(&reading()).unwrap().store().warnings.join("\n")
    }
}

fn reading() -> Options {
    Options { read_only: true, ..Options::default() }
}

#[test]
fn a_volume_locked_to_the_owners_public_keys_is_refused() {
    let forged = Nodes::new(Some(&passphrase::recipients().without_signers()));
    assert!(matches!(forged.open(&reading()), Err(Error::Shares(shares::Error::BadLock))));
    let with_recovery_key = Env { keychain: passphrase::keychain(), ..env() };
    assert!(Filesystem::open(&with_recovery_key, &forged.sites, &reading()).is_err());
    assert_eq!(Nodes::new(Some(passphrase::recipients())).warnings(), "");
}

#[test]
fn the_real_layout_is_not_moved_into_a_forged_one() {
    // The second takes a header from before the upgrade.
    let [unsigned, ..] = passphrase::of_every_kind();
    for forged in [None, Some(&unsigned)] {
        let nodes = Nodes::new(Some(passphrase::recipients()));
        let before = nodes.open(&reading()).unwrap().store().opened_at.serial;
        nodes.move_unlinked(&layout(forged));
        let salvaging = Options { salvage: true, ..reading() };
        let newest = Options { rewind: Some(Rewind::Newest), ..Options::default() };
        for options in [Options::default(), reading(), salvaging, newest] {
            assert!(matches!(nodes.open(&options), Err(Error::ForeignLayout)));
        }
        nodes.open(&Options { rewind: Some(Rewind::To(before)), ..reading() }).unwrap();
    }
}

#[test]
fn a_forged_layout_does_not_pass_for_the_one_before_the_real_one() {
    let nodes = Nodes::new(None);
    let real = layout(Some(passphrase::recipients()));
    nodes.open(&Options::default()).unwrap().store().announce_unlinked(&real).unwrap();
    assert!(matches!(nodes.open(&reading()), Err(Error::ForeignLayout)));
}

#[test]
fn a_follower_does_not_go_on_into_a_forged_layout() {
    let nodes = Nodes::new(Some(passphrase::recipients()));
    let follower = nodes.open(&Options { follow: true, ..reading() }).unwrap();
    let writer = nodes.open(&Options::default()).unwrap();
    writer.store().announce_unlinked(&layout(None)).unwrap();
    writer.store().migrate(&mut |_, _| true).unwrap();
    let refusal = follower.catch_up().unwrap_err();
    assert!(matches!(refusal, fs::Error::Store(Error::Shares(shares::Error::Locked))));
}

#[test]
fn an_old_lock_and_a_move_that_nothing_proves_are_warned_of_and_not_signed() {
    let [unsigned, _, signed] = passphrase::of_every_kind();
    let nodes = Nodes::new(Some(&unsigned));
    assert!(nodes.warnings().contains("secfs upgrade") && !nodes.warnings().contains("under way"));
    nodes.move_unlinked(&layout(Some(&unsigned)));
    assert!(nodes.warnings().contains("under way"));
    let filesystem = nodes.open(&Options::default()).unwrap();
    assert!(matches!(filesystem.store().sign_lock(&signed), Err(Error::Reshaping)));
    filesystem.store().migrate(&mut |_, _| true).unwrap();
    filesystem.store().sign_lock(&signed).unwrap();
    filesystem.close().unwrap();
    assert_eq!(nodes.warnings(), "");
}

#[test]
fn a_passphrase_that_is_still_being_set_is_warned_of() {
    let nodes = Nodes::new(None);
    let set = layout(Some(passphrase::recipients()));
    nodes.open(&Options::default()).unwrap().store().begin_reshape(&set).unwrap();
    assert!(nodes.warnings().contains("still being set"));
}
