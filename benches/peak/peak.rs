//! Prints the GFLOP/s of all cores when they only multiply and add in registers: in f32, and then in
//! bfloat16. A figure is 0 where the processor lacks AVX-512 or its bfloat16 extension.

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;
    use std::hint::black_box;
    use std::time::Instant;

    const ROUNDS: usize = 20_000_000;
    /// Enough independent sums to hide an instruction's latency.
    const SUMS: usize = 24;

    #[target_feature(enable = "avx512f")]
    fn in_f32() {
        let factor = black_box(_mm512_set1_ps(0.5));
        let mut sums = black_box([factor; SUMS]);
        for _ in 0..ROUNDS {
            for sum in &mut sums {
                *sum = _mm512_fmadd_ps(factor, factor, *sum);
            }
        }
        black_box(sums);
    }

    #[target_feature(enable = "avx512f,avx512bf16")]
    fn in_bf16() {
        let half = black_box(_mm512_set1_ps(0.5));
        let factor = _mm512_cvtne2ps_pbh(half, half);
        let mut sums = black_box([half; SUMS]);
        for _ in 0..ROUNDS {
            for sum in &mut sums {
                *sum = _mm512_dpbf16_ps(*sum, factor, factor);
            }
        }
        black_box(sums);
    }

    /// The best of three runs of `work`, whose instructions each do so many `operations`.
    fn rate(is_possible: bool, work: unsafe fn(), operations: usize) -> f64 {
        if !is_possible {
            return 0.0;
        }

        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let run = |_| {
            let start = Instant::now();
            std::thread::scope(|scope| {
                for _ in 0..cores {
                    // SAFETY: the processor has the instructions.
                    scope.spawn(|| unsafe { work() });
                }
            });
            (cores * ROUNDS * SUMS * operations) as f64 / start.elapsed().as_secs_f64() / 1e9
        };
        (0..3).map(run).fold(0.0, f64::max)
    }

    pub fn rates() -> [f64; 2] {
        [
            rate(is_x86_feature_detected!("avx512f"), in_f32, 32),
            rate(is_x86_feature_detected!("avx512bf16"), in_bf16, 64),
        ]
    }
}

fn main() {
    #[cfg(target_arch = "x86_64")]
    let [in_f32, in_bf16] = x86::rates();
    #[cfg(not(target_arch = "x86_64"))]
    let [in_f32, in_bf16] = [0.0; 2];
    println!("{in_f32} {in_bf16}");
}
