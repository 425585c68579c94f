//! Vector instructions chosen at run time: AVX-512, AVX2, NEON, or portable code.
//!
//! A vectorised function is generic over [`Simd`], is `#[inline(always)]`, and is called through
//! [`dispatch!`]. It must not do vector arithmetic inside closures: those are compiled without
//! the chosen instructions.

use std::ops::{Add, AddAssign, Div, Mul, Sub};
use std::sync::LazyLock;

pub(crate) use pulp::Simd;

/// An instruction set, with the proof that this processor has it.
#[derive(Clone, Copy)]
pub(crate) enum Arch {
    #[cfg(target_arch = "x86_64")]
    Avx512(pulp::x86::V4),
    #[cfg(target_arch = "x86_64")]
    Avx2(pulp::x86::V3),
    #[cfg(target_arch = "aarch64")]
    Neon(pulp::aarch64::Neon),
    Portable,
}

/// The widest instruction set of this processor, unless `NEUROLAKE_SIMD` asks for a narrower one.
pub(crate) static ARCH: LazyLock<Arch> = LazyLock::new(|| {
    let limit = std::env::var("NEUROLAKE_SIMD").unwrap_or_default();
    if limit == "portable" {
        return Arch::Portable;
    }
    if !["", "avx2"].contains(&limit.as_str()) {
        let message =
            format!("NEUROLAKE_SIMD is `{limit}`, not `avx2` or `portable`, and is ignored");
        super::progress::log("warning", message);
    }

    #[cfg(target_arch = "x86_64")]
    {
        if limit != "avx2"
            && let Some(avx512) = pulp::x86::V4::try_new()
        {
            return Arch::Avx512(avx512);
        }
        if let Some(avx2) = pulp::x86::V3::try_new() {
            return Arch::Avx2(avx2);
        }
    }
    #[cfg(target_arch = "aarch64")]
    if let Some(neon) = pulp::aarch64::Neon::try_new() {
        return Arch::Neon(neon);
    }
    Arch::Portable
});

/// Evaluates `dispatch!(s => expression)` with `s` bound to the instruction set in use.
macro_rules! dispatch {
    ($s:ident => $body:expr) => {
        match *$crate::base::simd::ARCH {
            #[cfg(target_arch = "x86_64")]
            $crate::base::simd::Arch::Avx512($s) => pulp::Simd::vectorize(
                $s,
                $crate::base::simd::once(
                    #[inline(always)]
                    || $body,
                ),
            ),
            #[cfg(target_arch = "x86_64")]
            $crate::base::simd::Arch::Avx2($s) => pulp::Simd::vectorize(
                $s,
                $crate::base::simd::once(
                    #[inline(always)]
                    || $body,
                ),
            ),
            #[cfg(target_arch = "aarch64")]
            $crate::base::simd::Arch::Neon($s) => pulp::Simd::vectorize(
                $s,
                $crate::base::simd::once(
                    #[inline(always)]
                    || $body,
                ),
            ),
            $crate::base::simd::Arch::Portable => {
                let $s = pulp::Scalar::new();
                $body
            }
        }
    };
}
pub(crate) use dispatch;

/// Makes a closure `FnOnce` and nothing more. Any other kind is called through a shim that is not
/// inlined, and its body would be compiled without the chosen instructions.
#[inline(always)]
pub(crate) fn once<R, F: FnOnce() -> R>(closure: F) -> F {
    closure
}

/// Compiles plain loops once for each instruction set, for the compiler to vectorise.
macro_rules! vectorised {
    ($body:expr) => {
        $crate::base::simd::dispatch!(_s => $body)
    };
}
pub(crate) use vectorised;

/// A multiple of every instruction set's lane count.
pub(crate) const MAX_LANES: usize = 16;

/// One register of `f32` lanes.
#[derive(Clone, Copy)]
pub(crate) struct V<S: Simd>(pub S, pub S::f32s);

impl<S: Simd> V<S> {
    pub const LANES: usize = S::F32_LANES;

    #[inline(always)]
    pub fn splat(s: S, value: f32) -> Self {
        Self(s, s.splat_f32s(value))
    }

    /// The first lanes of `from`; zeros where it is shorter than a register.
    #[inline(always)]
    pub fn load(s: S, from: &[f32]) -> Self {
        match from.get(..Self::LANES) {
            Some(whole) => Self(s, bytemuck::pod_read_unaligned(bytemuck::cast_slice(whole))),
            None => Self(s, s.partial_load_f32s(from)),
        }
    }

    /// Writes as many lanes as fit.
    #[inline(always)]
    pub fn store(self, to: &mut [f32]) {
        match to.get_mut(..Self::LANES) {
            Some(whole) => whole.copy_from_slice(bytemuck::cast_slice(&[self.1])),
            None => self.0.partial_store_f32s(to, self.1),
        }
    }

    /// `self * factor + term`.
    #[inline(always)]
    pub fn mul_add(self, factor: Self, term: Self) -> Self {
        Self(self.0, self.0.mul_add_e_f32s(self.1, factor.1, term.1))
    }

    #[inline(always)]
    pub fn max(self, other: Self) -> Self {
        Self(self.0, self.0.max_f32s(self.1, other.1))
    }

    #[inline(always)]
    pub fn sqrt(self) -> Self {
        Self(self.0, self.0.sqrt_f32s(self.1))
    }

    #[inline(always)]
    pub fn sum(self) -> f32 {
        self.0.reduce_sum_f32s(self.1)
    }

    /// `e^self` for lanes at or below zero, to 2e-7. Results stop at `e^-60`, so that their
    /// products do not become subnormal and slow.
    #[inline(always)]
    pub fn exp(self) -> Self {
        // Adding 1.5 * 2^23 rounds to a whole number and leaves it in the low bits. The 127
        // is the bias of an `f32` exponent.
        const ROUND: f32 = 12_582_912.0 + 127.0;
        let s = self.0;
        let x = Self::splat(s, -60.0).max(self);

        // e^x = 2^n · e^rest, where n is the whole number nearest to x / ln 2.
        let biased = x.mul_add(Self::splat(s, std::f32::consts::LOG2_E), Self::splat(s, ROUND));
        let rest = (biased - ROUND).mul_add(Self::splat(s, -std::f32::consts::LN_2), x);

        // Taylor's series of e^rest.
        let mut series = Self::splat(s, 1.0 / 720.0);
        for term in [1.0 / 120.0, 1.0 / 24.0, 1.0 / 6.0, 0.5, 1.0, 1.0] {
            series = series.mul_add(rest, Self::splat(s, term));
        }

        // Shifted into the bits of the exponent, the biased n is 2^n.
        let power = s.wrapping_dyn_shl_u32s(s.transmute_u32s_f32s(biased.1), s.splat_u32s(23));
        series * Self(s, s.transmute_f32s_u32s(power))
    }

    /// Each lane of `yes` where this one is above zero, else of `no`.
    #[inline(always)]
    pub fn if_positive(self, yes: Self, no: Self) -> Self {
        let s = self.0;
        Self(s, s.select_f32s(s.greater_than_f32s(self.1, s.splat_f32s(0.0)), yes.1, no.1))
    }

    #[inline(always)]
    fn abs(self) -> Self {
        Self(self.0, self.0.abs_f32s(self.1))
    }

    /// `1 / (1 + e^-self)`, by way of `e^-|self|`, which cannot overflow.
    #[inline(always)]
    pub fn sigmoid(self) -> Self {
        let one = Self::splat(self.0, 1.0);
        let small = (self.abs() * -1.0).exp();
        self.if_positive(one, small) / (one + small)
    }

    #[inline(always)]
    pub fn tanh(self) -> Self {
        (self * 2.0).sigmoid() * 2.0 - 1.0
    }

    /// GELU and its derivative, with erf from Abramowitz and Stegun 7.1.26 (error 1.5e-7).
    #[inline(always)]
    pub fn gelu(self) -> (Self, Self) {
        let s = self.0;
        let one = Self::splat(s, 1.0);
        let t = one / self.abs().mul_add(Self::splat(s, 0.231_641_9), one);
        let mut series = Self::splat(s, 0.530_702_7);
        for term in [-0.726_576, 0.710_706_9, -0.142_248_37, 0.127_414_8] {
            series = series.mul_add(t, Self::splat(s, term));
        }

        // The normal distribution beyond |self|, and up to self.
        let bell = (self * self * -0.5).exp();
        let tail = series * t * bell;
        let cdf = self.if_positive(one - tail, tail);

        // The bell times 1 / √(2π) is the normal density.
        let derivative = (self * 0.398_942_3).mul_add(bell, cdf);
        (self * cdf, derivative)
    }
}

/// Arithmetic lane by lane, with another register or with one number.
macro_rules! operators {
    ($($name:ident $method:ident $lanes:ident),*) => {$(
        impl<S: Simd> $name for V<S> {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self(self.0, self.0.$lanes(self.1, other.1))
            }
        }
        impl<S: Simd> $name<f32> for V<S> {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: f32) -> Self {
                self.$method(Self::splat(self.0, other))
            }
        }
    )*};
}
operators!(Add add add_f32s, Sub sub sub_f32s, Mul mul mul_f32s, Div div div_f32s);

impl<S: Simd> AddAssign for V<S> {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

/// The sum of a short slice.
#[inline(always)]
pub(crate) fn sum<S: Simd>(s: S, values: &[f32]) -> f32 {
    let mut total = V::splat(s, 0.0);
    for lanes in values.chunks(V::<S>::LANES) {
        total += V::load(s, lanes);
    }
    total.sum()
}

/// The dot product of two short slices of one length.
#[inline(always)]
pub(crate) fn dot<S: Simd>(s: S, a: &[f32], b: &[f32]) -> f32 {
    let mut total = V::splat(s, 0.0);
    for (a, b) in a.chunks(V::<S>::LANES).zip(b.chunks(V::<S>::LANES)) {
        total = V::load(s, a).mul_add(V::load(s, b), total);
    }
    total.sum()
}

/// The position and value of the largest element; the first of equals.
#[inline(always)]
pub(crate) fn argmax<S: Simd>(s: S, values: &[f32]) -> (usize, f32) {
    let (whole, rest) = values.split_at(values.len() / MAX_LANES * MAX_LANES);
    let mut top = V::splat(s, f32::NEG_INFINITY);
    for lanes in whole.chunks_exact(V::<S>::LANES) {
        top = top.max(V::load(s, lanes));
    }
    let top = rest.iter().fold(s.reduce_max_f32s(top.1), |top, &value| top.max(value));

    // Whole registers are skipped until one holds it.
    let mut start = 0;
    for lanes in whole.chunks_exact(V::<S>::LANES) {
        let is_top = s.equal_f32s(V::load(s, lanes).1, s.splat_f32s(top));
        if s.first_true_m32s(is_top) < V::<S>::LANES {
            break;
        }
        start += V::<S>::LANES;
    }
    let offset = values[start..].iter().position(|&value| value == top);
    (offset.map_or(0, |offset| start + offset), top)
}
