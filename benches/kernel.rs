//! The kernel's speed on each path, beside ISA-L's `ec_encode_data` on the same matrix and blocks.
//!
//!     cargo bench --features internals --bench kernel
//!
//! ISA-L (Debian's libisal2) is loaded at run time; without it only our own speeds are printed.

use std::ffi::{CStr, c_int, c_void};
use std::hint::black_box;
use std::time::Instant;

use rand::RngExt;
use secfs::code::{Code, Family};
use secfs::internals::{Kernel, Matrix, Path, path_name};

const BLOCK: usize = 4096;
/// All contenders take turns, and each keeps its best round, which discounts other load.
const ROUNDS: usize = 200;
const CALLS_A_ROUND: usize = 64;

type InitTables = unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8);
type Encode = unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *const u8, *mut *mut u8);
type Contender = Box<dyn Fn(&[&[u8]], &mut [&mut [u8]])>;

/// Blocks lie in one buffer, at multiples of the cache line, as those of an object do.
#[derive(Clone)]
#[repr(align(64))]
struct Block([u8; BLOCK]);

fn isal_symbol(name: &CStr) -> Option<*mut c_void> {
    // SAFETY: both names are C strings, and the library stays loaded until the process ends.
    let symbol = unsafe {
        let library = libc::dlopen(c"libisal.so.2".as_ptr(), libc::RTLD_NOW);
        if library.is_null() { library } else { libc::dlsym(library, name.as_ptr()) }
    };
    (!symbol.is_null()).then_some(symbol)
}

/// ISA-L's function of this name, prepared for `matrix`.
fn isal(name: &CStr, matrix: &Matrix) -> Option<Contender> {
    let inputs = matrix.width() as c_int;
    let outputs = matrix.height() as c_int;
    let mut tables = vec![0; 32 * matrix.entries().len()];
    // SAFETY: these are the signatures of erasure_code.h, and the tables take 32 bytes an entry.
    let encode = unsafe {
        let init = std::mem::transmute::<*mut c_void, InitTables>(isal_symbol(c"ec_init_tables")?);
        init(inputs, outputs, matrix.entries().as_ptr(), tables.as_mut_ptr());
        std::mem::transmute::<*mut c_void, Encode>(isal_symbol(name)?)
    };
    Some(Box::new(move |from, to| {
        let mut sources = [std::ptr::null(); 16];
        let mut targets = [std::ptr::null_mut(); 16];
        sources.iter_mut().zip(from).for_each(|(pointer, block)| *pointer = block.as_ptr());
        targets.iter_mut().zip(to).for_each(|(pointer, block)| *pointer = block.as_mut_ptr());
        let sources = sources.as_ptr();
        let targets = targets.as_mut_ptr();
        // SAFETY: `race` passes a whole block for each input and output, of which there are at most 16.
        unsafe { encode(BLOCK as c_int, inputs, outputs, tables.as_ptr(), sources, targets) }
    }))
}

/// Each contender's speed in GB/s of input. Panics if their results differ.
fn race(matrix: &Matrix, contenders: &[Contender]) -> Vec<f64> {
    let mut random = rand::rng();
    let data: Vec<Block> = (0..matrix.width()).map(|_| Block(random.random())).collect();
    let inputs: Vec<&[u8]> = data.iter().map(|block| &block.0[..]).collect();
    let expected = matrix.times(&Matrix::new(inputs.len(), BLOCK, inputs.concat()));
    let mut results = vec![Block([0; BLOCK]); matrix.height()];
    let mut outputs: Vec<&mut [u8]> = results.iter_mut().map(|block| &mut block.0[..]).collect();
    let mut best = vec![f64::INFINITY; contenders.len()];
    for _ in 0..ROUNDS {
        for (contender, best) in contenders.iter().zip(&mut best) {
            outputs.iter_mut().for_each(|output| output.fill(0));
            let start = Instant::now();
            (0..CALLS_A_ROUND).for_each(|_| contender(black_box(&inputs), black_box(&mut outputs)));
            *best = best.min(start.elapsed().as_secs_f64());
            assert!(outputs.iter().zip(expected.rows()).all(|(output, row)| **output == *row));
        }
    }
    best.iter()
        .map(|seconds| (CALLS_A_ROUND * inputs.len() * BLOCK) as f64 / seconds / 1e9)
        .collect()
}

fn report(kind: &str, matrix: &Matrix) {
    for path in Path::available() {
        let kernel = Kernel::with_path(matrix, path);
        let mut contenders: Vec<Contender> = vec![Box::new(move |from, to| kernel.apply(from, to))];
        // A path for lesser processors meets what ISA-L would run on those.
        let rival = match path.name() {
            "avx2" | "gfni-avx2" => c"ec_encode_data_avx2",
            _ => c"ec_encode_data",
        };
        contenders.extend(isal(rival, matrix).filter(|_| path.name() != "portable"));
        let speeds = race(matrix, &contenders);
        let shape = format!("{} to {}", matrix.width(), matrix.height());
        print!("{shape:<9} {kind:<7} {:<12} {:>6.1}", path.name(), speeds[0]);
        if let Some(theirs) = speeds.get(1) {
            print!(" {theirs:>6.1} {:>6.2}  {}", speeds[0] / theirs, rival.to_string_lossy());
        }
        println!();
    }
}

fn main() -> Result<(), secfs::code::Error> {
    let processors = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = processors.lines().find_map(|line| line.strip_prefix("model name\t: "));
    println!("Processor: {}. Volumes use the path {}.", model.unwrap_or("unknown"), path_name());
    match (isal_symbol(c"ec_encode_data"), isal_symbol(c"ec_encode_data_avx512_gfni")) {
        (None, _) => println!("ISA-L is not installed (libisal2), so there is no comparison."),
        (_, None) => println!("This ISA-L exports no GFNI function; 2.30 has no GFNI path."),
        _ => println!("This ISA-L has a GFNI path."),
    }
    println!("GB/s of input on one core, 4 KiB blocks in cache, best of {ROUNDS} rounds.");
    println!("'volume' is the matrix that a volume uses; 'dense' has no zero or one to skip.\n");
    println!("shape     matrix  path          secfs  ISA-L  ratio  against");

    let encoder = |code: &Code| {
        Matrix::new(code.k_d() + code.k_s(), code.n(), code.generator().concat()).transpose()
    };
    let six = Code::new(Family::Grs, 6, 2, 2)?;
    let fourteen = Code::new(Family::Grs, 14, 3, 2)?;
    let read = Matrix::new(2, 6, six.access_structure().concat()).select_rows(1..2);
    let read = read.select_columns(&six.recovery_set(1)?);
    for matrix in [encoder(&six), read, encoder(&fourteen)] {
        report("volume", &matrix);
        let entry = |_, _| rand::random_range(2..=255);
        report("dense", &Matrix::from_fn(matrix.height(), matrix.width(), entry));
    }
    Ok(())
}
