use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::field::{Field, Gf256};

#[test]
fn every_path_agrees_with_the_matrix_product() {
    let mut random = StdRng::seed_from_u64(1);
    for length in [0, 1, 7, 31, 33, 64, 127, 128, 129, 255, 257, 1001, 4096, 4099] {
        for height in (1..=14).chain([64]) {
            let width = random.random_range(1..=13);
            // Rows of zeros, of bits, of small and of any coefficients take different passes.
            let tops: Vec<u8> =
                (0..height).map(|_| [0, 1, 2, 255, 255, 255][random.random_range(0..6)]).collect();
            let matrix =
                Matrix::from_fn(height, width, |row, _| random.random_range(0..=tops[row]));
            let data = Matrix::from_fn(width, length, |_, _| random.random());
            let expected = matrix.times(&data);
            for path in Path::available() {
                // A guard byte on each side shows a stray store, and spoils the alignment.
                let mut buffers = vec![vec![0xa5; length + 2]; height];
                let mut outputs: Vec<_> =
                    buffers.iter_mut().map(|it| &mut it[1..=length]).collect();
                let inputs: Vec<_> = data.rows().collect();
                Kernel::with_path(&matrix, path).apply(&inputs, &mut outputs);
                for (buffer, row) in buffers.iter().zip(expected.rows()) {
                    let guarded = [&[0xa5], row, &[0xa5]].concat();
                    assert!(*buffer == guarded, "{}: {width} to {height}, {length} B", path.name);
                }
            }
        }
    }
}

#[test]
fn bit_matrices_multiply_under_a_model_of_the_gfni_instruction() {
    let affine = |matrix: u64, byte: u8| {
        (0..8).fold(0, |result, bit| {
            result | ((matrix.to_le_bytes()[7 - bit] & byte).count_ones() as u8 & 1) << bit
        })
    };
    assert_eq!(lanes::bit_matrix(1), 0x0102_0408_1020_4080);
    for coefficient in 0..=255 {
        let matrix = lanes::bit_matrix(coefficient);
        assert!((0..=255).all(|byte| affine(matrix, byte) == Gf256::multiply(coefficient, byte)));
    }
}

#[test]
fn the_fastest_path_is_chosen_unless_it_miscalculates() {
    let best = Path::available()[0];
    assert_eq!(path_name(), best.name);
    let broken = Path {
        name: "broken",
        prepare: |entry, factors| (lanes::PORTABLE.prepare)(entry.min(254), factors),
        ..lanes::PORTABLE
    };
    assert_eq!(Path::first_sound(vec![broken, best]).name, best.name);
}

#[test]
#[should_panic(expected = "input lengths")]
fn a_short_input_is_never_read_past_its_end() {
    Kernel::new(&Matrix::new(1, 1, vec![2])).apply(&[&[0; 255]], &mut [&mut [0; 256]]);
}
