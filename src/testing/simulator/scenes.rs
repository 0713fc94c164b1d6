//! Sequences that seeds reach too rarely, played on three nodes with the fault at each operation.

use std::sync::Arc;
use std::time::Duration;

use super::disk::is_header;
use super::ensure;
use super::faults::Damage;
use super::run::Run;
use super::world::{Event, Fault, NodeKind, survive};
use crate::code::{Code, Family};
use crate::fs::FileKind;
use crate::store::{Replacement, Reshape, Store};
use crate::testing::model::{Operation, Target};

/// `scene` gets a mounted volume, and the number of the node operation at which to strike.
fn play(operations: usize, scene: impl Fn(&mut Run, usize)) {
    let code = Code::new(Family::Grs, 3, 1, 1).unwrap();
    for (seed, at) in (0..).zip((0..8).flat_map(|_| 0..operations)) {
        let report = super::simulate(seed, false, Some(&code), |run| {
            run.mount();
            scene(run, at);
        });
        assert_eq!(report.failure, None, "seed {seed}, at operation {at}");
    }
}

impl Run {
    fn acknowledge_a_change(&mut self) {
        self.client.lock().apply(&Operation::CreateSnapshot("new".into())).unwrap();
    }

    fn store_a_file(&mut self) {
        let path = "file".into();
        let file = Target::Path("file".into());
        let mut client = self.client.lock();
        client
            .apply(&Operation::Make { path, kind: FileKind::File, permissions: 0o600, owner: 0 })
            .unwrap();
        client.apply(&Operation::Write { file, offset: 0, len: 20_000, seed: 1 }).unwrap();
        drop(client);
        self.sync("commit", Store::sync);
    }

    fn begin_refresh(&mut self) {
        let code = self.budget.codes[0].clone();
        self.store().begin_reshape(&Reshape::on_the_same_nodes(code)).unwrap();
    }

    /// Mounts a volume without features on which an upgrade got as far as these nodes' headers.
    /// `first_copy` decides where their names sort.
    fn mount_after_a_killed_upgrade(&mut self, places: &[usize], first_copy: u32) {
        self.back_up();
        self.store().downgrade().unwrap();
        self.close();
        for place in places {
            let headers = self.backups[place].files.iter().filter(|it| is_header(it.0));
            for (copy, (path, file)) in (first_copy..).zip(headers) {
                let stem = path.trim_end_matches(".header").trim_end_matches("-1");
                let disk = &mut self.world.lock().places[*place].disk;
                disk.insert(&format!("{stem}-{copy:x}.header"), file.clone());
            }
        }
        self.mount();
    }

    fn newest_commit(&self, place: usize) -> String {
        let world = self.world.lock();
        world.places[place].disk.files.keys().rfind(|path| path.contains("/c-")).unwrap().clone()
    }

    fn mount_shows_it_or_refuses(&mut self) {
        let (_process, opened) = self.open(true);
        let _error_or_checked = opened.and_then(|filesystem| self.client.lock().adopt(filesystem));
    }
}

#[test]
fn a_disk_that_drops_during_a_mount_does_not_disprove_a_commit() {
    play(40, |run, at| {
        run.world.lock().set_fault(2, Fault::ReadOnly);
        run.acknowledge_a_change();
        run.unmount();
        run.world.lock().coming = Some((at, Event::Fault(1, Fault::Vanished)));
        run.mount_shows_it_or_refuses();
    });
}

#[test]
fn old_nodes_do_not_win_over_one_of_a_newer_layout() {
    play(1, |run, _| {
        run.back_up();
        run.begin_refresh();
        run.store().migrate(&mut |_, _| true).unwrap();
        // Until the next mount, a fence under the old key still shows who the third node is.
        run.close();
        run.mount();
        run.acknowledge_a_change();
        run.close();
        (0..2).for_each(|place| run.damage(place, Damage::Restored));
        run.mount_shows_it_or_refuses();
    });
}

#[test]
fn a_header_that_a_killed_repair_did_not_sync_is_written_again() {
    play(80, |run, at| {
        run.close();
        run.damage(0, Damage::Wiped);
        run.mount();
        run.world.lock().coming = Some((at, Event::Kill));
        survive(|| run.heal());
        run.end_step();
        run.world.lock().coming = None;
        run.unmount();
        run.heal();
        run.lose_all_that_may_be_lost();
    });
}

#[test]
fn a_commit_that_found_no_quorum_does_not_stay_in_doubt() {
    play(1, |run, _| {
        run.sync("upkeep", Store::settle);
        let commits = |run: &Run| {
            let world = run.world.lock();
            let paths = world.places[1].disk.files.keys();
            paths.filter(|path| path.contains("/c-")).cloned().collect::<Vec<_>>()
        };
        let before = commits(run);
        (1..3).for_each(|place| run.world.lock().set_fault(place, Fault::Erring));
        ensure!(run.store().checkpoint().is_err(), "one node is no quorum");
        run.heal();
        ensure!(commits(run) != before, "no commit follows the one that failed");
    });
}

#[test]
fn a_refresh_goes_on_by_itself_after_nodes_hung_for_a_moment() {
    play(1, |run, _| {
        run.store_a_file();
        run.begin_refresh();
        let store = run.store();
        ensure!(store.upkeep_step(false).unwrap(), "the metadata does not move");
        (1..3).for_each(|place| run.world.lock().set_fault(place, Fault::Hung));
        store.upkeep_step(false).unwrap_or_default();
        run.world.lock().places.iter_mut().for_each(|place| place.fault = None);
        ensure!(store.status().migration.is_some(), "the refresh was not held up");
        run.world.pass(Duration::from_secs(60));
        store.settle().unwrap();
        ensure!(store.status().migration.is_none(), "the refresh stays stuck");
    });
}

#[test]
fn a_refresh_leaves_no_garbage_when_it_returns() {
    play(1, |run, _| {
        run.store_a_file();
        run.begin_refresh();
        let store = run.store();
        store.migrate(&mut |_, _| true).unwrap();
        run.check_healed(&store);
    });
}

#[test]
fn sweeping_spare_headers_drops_no_node_from_the_write_set() {
    play(8, |run, _| {
        run.mount_after_a_killed_upgrade(&[0, 1, 2], 0xffff_fff0);
        for _ in 0..12 {
            run.store().checkpoint().unwrap();
        }
        run.store().upkeep_step(false).unwrap();
        run.acknowledge_a_change();
        let newest = [0, 1, 2].map(|place| run.newest_commit(place));
        ensure!(newest.iter().all(|it| *it == newest[0]), "a node misses a commit: {newest:?}");
    });
}

#[test]
fn two_writers_do_not_sweep_all_headers_between_them() {
    play(1, |run, _| {
        run.mount_after_a_killed_upgrade(&[2], 0x100);
        run.second_writer();
        run.store().upgrade().unwrap();
        ensure!(run.world.lock().places[2].disk.header().is_some(), "no header is left");
    });
}

#[test]
fn a_failed_commit_with_the_serial_of_the_state_does_not_stop_writing() {
    play(1, |run, _| {
        run.back_up();
        let before = run.backups.clone();
        run.acknowledge_a_change();
        run.unmount();
        run.back_up();
        run.restore(&before);
        drop(run.open(false));
        let path = run.newest_commit(0);
        let failed = run.world.lock().places[0].disk.files[&path].clone();
        run.restore(&run.backups);
        run.world.lock().places[0].disk.insert(&path, failed);

        run.world.lock().set_fault(1, Fault::ReadOnly);
        run.world.lock().set_fault(2, Fault::Vanished);
        let (_process, opened) = run.open(false);
        run.world.lock().places[1].fault = None;
        let filesystem = opened.unwrap();
        filesystem.store().settle().unwrap();
        ensure!(filesystem.store().is_writer(), "{:?}", filesystem.store().check_writable());
    });
}

#[test]
fn a_mount_waits_for_a_slow_node_that_it_needs_to_write() {
    play(4, |run, _| {
        run.close();
        run.options.deadline = Duration::from_secs(30);
        run.world.lock().set_fault(0, Fault::ReadOnly);
        run.world.lock().set_fault(1, Fault::Slow);
        run.mount();
        ensure!(run.store().is_writer(), "the mount is read-only");
    });
}

#[test]
fn a_mount_waits_for_a_slow_node_before_it_calls_data_lost() {
    play(4, |run, _| {
        run.world.lock().set_fault(0, Fault::ReadOnly);
        run.store_a_file();
        run.store().checkpoint().unwrap();
        run.unmount();
        run.options.deadline = Duration::from_secs(30);
        run.world.lock().set_fault(1, Fault::Slow);
        let (_process, opened) = run.open(true);
        let margin = opened.unwrap().store().known_status().margin;
        ensure!(margin == 0, "the margin is {margin}");
    });
}

#[test]
fn a_mount_waits_for_an_uplink_that_is_still_sending_for_a_killed_process() {
    play(1, |run, _| {
        run.unmount();
        let mut world = run.world.lock();
        world.set_fault(0, Fault::Vanished);
        world.places[1].uplink = Some(1_000_000);
        world.places[1].sent_at = world.now + run.options.deadline + Duration::from_secs(1);
        drop(world);
        run.mount();
        ensure!(run.store().is_writer(), "the mount is read-only");
    });
}

#[test]
fn a_replaced_directory_does_not_disprove_a_commit_of_its_successor() {
    play(1, |run, _| {
        let store = run.store();
        let node = store.status().nodes.into_iter().find(|it| it.path == b"/node0").unwrap().id;
        let new = run.new_place();
        let site = run.process.as_ref().unwrap().sites(&[new]).remove(0);
        store.repair(&[Replacement { node, site }], &mut |_, _| true).unwrap();
        run.given.push(new);
        run.world.lock().set_fault(1, Fault::ReadOnly);
        run.acknowledge_a_change();
        run.unmount();
        run.world.lock().set_fault(new, Fault::Vanished);
        run.mount_shows_it_or_refuses();
    });
}

#[test]
fn one_bucket_among_disks_is_read_only_when_a_disk_fails() {
    play(1, |run, _| {
        run.world.lock().places[2].kind = NodeKind::Store;
        run.store_a_file();
        run.sync("checkpoint", Store::checkpoint);
        let bucket_reads = |run: &mut Run| {
            let reads = |run: &Run| {
                let nodes = run.store().known_status().nodes;
                nodes.iter().find(|node| node.path == b"/node2").unwrap().counters.requests.reads
            };
            let before = reads(run);
            (0..6).for_each(|_| run.check_all());
            reads(run) - before
        };
        assert_eq!(bucket_reads(run), 0);
        run.world.lock().set_fault(0, Fault::Erring);
        assert!(bucket_reads(run) > 0);
    });
}

#[test]
fn deleted_files_that_are_back_on_one_node_do_not_cost_it_the_first_commit() {
    play(1, |run, _| {
        run.store_a_file();
        let file = Target::Path("file".into());
        run.perform(&Operation::Write { file, offset: 0, len: 300_000, seed: 1 });
        run.sync("commit", Store::sync);
        run.close();
        run.back_up();
        run.mount();
        run.perform(&Operation::Unlink("file".into()));
        run.sync("upkeep", Store::settle);
        run.close();
        let mut world = run.world.lock();
        let place = &mut world.places[2];
        let deleted = run.backups[&2].files.iter().filter(|(path, _)| path.contains('/'));
        deleted.for_each(|(path, file)| place.disk.insert(path, file.clone()));
        place.size = Some(place.disk.used_bytes());
        drop(world);
        run.mount();
        run.end_step();
    });
}

#[test]
fn commits_that_keep_failing_during_a_hold_leave_the_reserve() {
    play(1, |run, _| {
        run.shrink_nodes(112 << 10);
        let store = run.store();
        let hold = store.hold();
        let path = "file".into();
        run.perform(&Operation::Make { path, kind: FileKind::File, permissions: 0, owner: 0 });
        for place in 0..2 {
            run.budget.tainted.insert(place);
            run.world.lock().set_fault(place, Fault::Full);
        }
        assert!((0..200).all(|_| store.sync().is_err()));
        run.end_step();
        drop(hold);
        run.heal();
    });
}

#[test]
fn a_commit_that_was_never_finished_does_not_make_the_volume_failed() {
    play(1, |run, _| {
        run.store_a_file();
        run.close();
        let mut world = run.world.lock();
        let files = &mut world.places[2].disk.files;
        let newest = files.keys().filter(|path| path.contains("/c-")).max().unwrap().clone();
        files.remove(&newest);
        drop(world);
        run.options.read_only = true;
        run.mount();
        run.budget.tainted.insert(1);
        run.world.lock().set_fault(1, Fault::Vanished);
        run.scrub();
    });
}

#[test]
fn what_a_repair_had_no_room_to_mend_is_mended_when_there_is() {
    play(1, |run, _| {
        run.store_a_file();
        let store = run.store();
        store.checkpoint().unwrap();
        let mut world = run.world.lock();
        let place = &mut world.places[2];
        for (_, file) in place.disk.files.iter_mut().filter(|(path, _)| path.contains("/k-")) {
            Arc::make_mut(&mut file.bytes)[0] ^= 1;
        }
        place.size = Some(place.disk.used_bytes() + (200 << 10));
        drop(world);
        let findings = store.repair(&[], &mut |_, _| true).unwrap();
        assert_eq!(findings.status.margin, 0);
        run.world.lock().places[2].size = None;
        store.space();
        store.settle().unwrap();
        run.check_healed(&store);
    });
}

#[test]
fn the_nodes_that_a_reshape_leaves_do_not_show_an_older_state_by_themselves() {
    play(2, |run, remounts| {
        run.store_a_file();
        let (store, old) = (run.store(), run.given.clone());
        let remove = store.status().nodes.iter().map(|node| node.id).collect();
        let added: Vec<usize> = old.iter().map(|_| run.new_place()).collect();
        run.given.extend(&added);
        let add = run.process.as_ref().unwrap().sites(&added);
        let design = run.budget.codes[0].clone();
        store.begin_reshape(&Reshape { design, recipients: None, add, remove }).unwrap();
        drop(store);
        for name in 0..12 {
            if name == 2 && remounts == 1 {
                run.close();
                run.mount();
            }
            run.perform(&Operation::CreateSnapshot(name.to_string()));
        }
        run.close();
        run.given = old;
        assert!(run.open(true).1.is_err());
    });
}
