//! Earlier states, and the ways back to them when the newest cannot be read.

use std::fs;
use std::path::Path;

use crate::common::{run, wait_until};
use crate::rig::{MIB, Rig, named, store, three_and_six};

/// Mounts the volume without the first node for `work`. Then as many others die as may.
fn unplug_one_and_lose_others(rig: &Rig, work: impl FnOnce(&Path)) {
    rig.without(&[0], || {
        let mount = rig.mount();
        work(&mount);
        mount.run("unmount").succeeds().complains("node0 has missed");
        mount.wait();
    });
    rig.lose_last_nodes();
}

#[test]
fn a_refusal_offers_the_state_that_rewind_then_reads_without_writing() {
    Rig::on_three_and_six(|rig| {
        unplug_one_and_lose_others(&rig, |_| ());
        let before = rig.stored();
        let list = rig.run("rewind --list --json").succeeds().json();
        let (newest, state) = (&list["states"][0], format!("state {}", list["states"][0]["state"]));
        assert!(newest["time"].is_u64() && newest["unreadable_files"] == 0, "{list:#}");

        let offer = format!("--rewind gives {state}");
        rig.run("extract --to refused").exits(4).complains(&offer);
        run(&mut rig.mount_command("")).exits(1).complains(&offer);
        rig.follow_advice().succeeds().prints(&newest["state"].to_string());

        rig.run("extract --rewind --to out").succeeds().complains(&state);
        rig.read_all(&rig.scratch.join("out"));
        run(&mut rig.mount_command("--rewind")).exits(2).complains("--read-only");
        let mount = rig.mount_with("--read-only --rewind");
        assert!(mount.warnings.contains(&state), "{}", mount.warnings);
        rig.read_all(&mount);
        mount.unmount();

        rig.run("extract --rewind=999999 --to none").exits(1).complains("rewind --list");
        rig.run("rewind").exits(1).prints("given up").complains("--yes");
        assert!(before == rig.stored());
    });
}

#[test]
fn what_was_deleted_while_a_node_was_away_is_kept_for_it() {
    Rig::on_three_and_six(|rig| {
        unplug_one_and_lose_others(&rig, |top| {
            fs::remove_file(top.join("first-2097153")).unwrap();
            for index in 0..30 {
                store(&top.join("later"), &vec![index; 200_000]).unwrap();
            }
            let earlier = &rig.status()["earlier_states"];
            assert!(earlier["bytes"].as_u64() > Some(2 * MIB as u64), "{earlier:#}");
            assert_eq!(earlier["kept_for"].as_array().unwrap().len(), 1);
        });
        rig.run("rewind --yes").succeeds().prints("repair --onto");
        rig.follow_advice().succeeds();
        rig.assert_whole();
        assert!(!rig.mount().join("later").exists());
    });
}

#[test]
fn a_node_with_the_abandoned_future_is_stale_and_no_fork() {
    Rig::on_three_and_six(|rig| {
        let past = rig.run("rewind --list --json").json()["states"][0]["state"].clone();
        let mount = rig.mount();
        store(&mount.join("regretted"), b"regretted").unwrap();
        mount.unmount();
        rig.run("rewind").succeeds().prints("Nothing to do");
        rig.without(&[0], || rig.run(&format!("rewind --yes --to {past}")).succeeds());

        rig.assert_status(3, rig.tolerance as i64 - 1, &["stale", "healthy"]);
        rig.drill("repair");
        assert!(!rig.mount().join("regretted").exists());
    });
}

#[test]
fn the_kept_state_goes_when_its_node_has_caught_up_and_all_go_with_a_refresh() {
    Rig::on_three_and_six(|mut rig| {
        let mount = rig.mount();
        let large = named(&rig.nodes[1], "d-").remove(0);
        let away = rig.take_away(0);
        rig.write(&mount, "missed", 1);
        rig.delete(&mount, "first-2097153");
        rig.delete(&mount, "first-300000");
        assert!(large.exists());
        rig.put_back(0, &away);
        wait_until("the deleted data is gone", || !large.exists());
        mount.unmount();

        let states = |rig: &Rig| {
            let list = rig.run("rewind --list --json").succeeds().json();
            let states = list["states"].as_array().unwrap();
            states.iter().map(|it| it["state"].as_u64().unwrap()).collect::<Vec<_>>()
        };
        let before = states(&rig);
        assert!(before.len() > 2, "{before:?}");
        rig.run("refresh").succeeds();
        assert!(states(&rig).iter().all(|state| *state > before[0]));
    });
}

#[test]
fn the_kept_state_is_given_up_for_space_and_status_says_so() {
    three_and_six(|count| {
        let mut rig = Rig::on_tmpfs(count, "24m");
        let length = 12 * MIB * rig.tolerance;
        let mount = rig.mount();
        rig.write(&mount, "old", length);

        let away = rig.take_away(0);
        rig.write(&mount, "missed", 1);
        rig.delete(&mount, "old");
        assert_eq!(mount.status()["earlier_states"]["given_up_for_space"], false);
        rig.write(&mount, "new", length);
        assert_eq!(mount.status()["earlier_states"]["given_up_for_space"], true);
        assert!(mount.log().contains("is given up"), "{}", mount.log());

        rig.put_back(0, &away);
        rig.wait_until_healthy();
        rig.drill_mounted(mount, "repair");
    });
}
