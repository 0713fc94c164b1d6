//! What the filesystem uses: the stored form, rotation and recipes.

use super::*;

#[test]
fn the_stored_form_is_as_documented() {
    let stored = b"\x03grs\x02\x01\x01\x01\x02\x01\x00\x00\x01\x01\x01\x01\x01";
    assert_eq!(Code::new(Family::Grs, 2, 1, 0).unwrap().to_bytes(), stored);
}

#[test]
fn damaged_stored_forms_are_refused_or_harmless() {
    for code in small_codes() {
        let bytes = code.to_bytes();
        let read = Code::from_bytes(&bytes).unwrap();
        assert_eq!((&read, &read.0.recovery_sets), (&code, &code.0.recovery_sets));
        assert!((0..bytes.len()).all(|length| Code::from_bytes(&bytes[..length]).is_err()));
        assert!(Code::from_bytes(&[&bytes[..], &[0]].concat()).is_err());
        for (at, flip) in (0..bytes.len().min(80)).flat_map(|at| [(at, 1), (at, 2), (at, 0xff)]) {
            let mut damaged = bytes.clone();
            damaged[at] ^= flip;
            if let Ok(code) = Code::from_bytes(&damaged) {
                let blocks = vec![vec![7]; code.k_d()];
                let shares: Vec<_> = code.encode(&blocks).unwrap().into_iter().map(Some).collect();
                assert_eq!(code.decode(&shares), Ok(blocks));
            }
        }
    }
}

#[test]
fn over_n_turns_every_node_holds_every_column() {
    for code in small_codes() {
        let n = code.n();
        for slot in 0..n {
            assert!((0..n).all(|turn| code.slot(code.column(slot, turn), turn) == slot));
            assert_eq!((0..n).fold(0, |set, turn| set | code.columns(1 << slot, turn)), all_of(n));
        }
    }
}

#[test]
fn decodes_says_whether_every_turn_has_a_recipe() {
    let mut survived_more = Vec::new();
    for code in small_codes() {
        let n = code.n();
        let blocks: Vec<_> = (0..code.k_d()).map(Target::Block).collect();
        for slots in (0..=all_of(n)).step_by(if n > 10 { 37 } else { 1 }) {
            let has_recipe = |turn| {
                code.recipe(&blocks, &members(code.columns(slots, turn)).collect::<Vec<_>>())
                    .is_some()
            };
            assert_eq!(code.decodes(slots), (0..n).all(has_recipe), "{code:?} {slots:b}");
            if code.decodes(slots) && slots.count_ones() as usize + code.d() <= n {
                survived_more.push(code.family());
            }
        }
    }
    survived_more.dedup();
    assert_eq!(survived_more, [Family::Random, Family::ReedMuller]);
}

#[test]
fn a_recipe_takes_only_the_columns_that_it_needs_in_the_given_order() {
    for code in small_codes() {
        for block in 0..code.k_d() {
            for &set in code.recovery_sets(block) {
                let order: Vec<_> = members(set).chain(members(all_of(code.n()) & !set)).collect();
                let columns = code.recipe(&[Target::Block(block)], &order).unwrap().columns;
                assert!(columns.len() <= code.r() && columns.iter().all(|it| set >> it & 1 == 1));
            }
        }
    }
    let code = Code::new(Family::Grs, 6, 2, 2).unwrap();
    let columns = |targets, order| code.recipe(targets, order).map(|recipe| recipe.columns);
    let both = [Target::Block(0), Target::Block(1)];
    assert_eq!(columns(&both, &[5, 5, 3, 1, 0, 2]), Some(vec![5, 3, 1, 0]));
    assert_eq!(columns(&both[..1], &[5, 0, 1, 2]), Some(vec![0, 1, 2]));
    assert_eq!((columns(&both, &[0, 1, 2]), columns(&both, &[])), (None, None));
}

#[test]
fn misuse_of_the_library_is_an_error() {
    let code = Code::new(Family::Grs, 3, 1, 0).unwrap();
    assert_eq!(code.encode(&["a"]), Err(Error::WrongCount { expected: 2, found: 1 }));
    assert_eq!(code.encode(&["a", "bc"]), Err(Error::UnequalLengths));
    assert_eq!(code.encode(&["", ""]), Ok(vec![vec![]; 3]));
    assert_eq!(code.decode(&[Some("a"); 4]), Err(Error::WrongCount { expected: 3, found: 4 }));
    assert_eq!(code.decode(&[Some("a"), Some("b"), Some("")]), Err(Error::UnequalLengths));
    assert_eq!(code.decode(&[None::<&[u8]>; 3]), Err(Error::TooFewShares));
    assert_eq!(code.decode_block(2, &[Some("a"); 3]), Err(Error::OutOfRange(2)));
    assert_eq!(code.repair(3, &[Some("a"); 3]), Err(Error::OutOfRange(3)));
    assert_eq!(code.recovery_set(2), Err(Error::OutOfRange(2)));
    assert_eq!(code.exposure(&[64]), Err(Error::OutOfRange(64)));
}
