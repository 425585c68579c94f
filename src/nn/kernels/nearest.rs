//! Searches that have no gradient: the nearest code, and the likeliest class.

use burn::tensor::{Int, Tensor};
use rayon::prelude::*;

use super::{on_cpu, view};
use crate::base::matrix::{Packed, TASK_ROWS};
use crate::base::simd::{self, dispatch};

fn positions(indices: Tensor<2, Int>) -> Vec<u32> {
    indices.into_data().iter::<u32>().collect()
}

pub(super) fn plain_nearest(vectors: &Tensor<2>, codes: &Tensor<2>) -> Vec<u32> {
    positions(vectors.clone().detach().matmul(codes.clone().transpose()).argmax(1))
}

/// For each row of `vectors`, the row of `codes` with the largest dot product. The products are
/// never all held at once.
pub fn nearest(vectors: &Tensor<2>, codes: &Tensor<2>) -> Vec<u32> {
    let Some((vectors, codes)) = on_cpu(vectors).zip(on_cpu(codes)) else {
        return plain_nearest(vectors, codes);
    };
    let vectors = view(&vectors);
    let codes = Packed::new(view(&codes).t());

    let mut found = vec![0; vectors.rows];
    let tasks = found.par_chunks_mut(TASK_ROWS).enumerate();
    tasks.for_each_init(Vec::new, |products, (task, found)| {
        products.resize(found.len() * codes.columns, 0.0);
        codes.multiply(vectors, task * TASK_ROWS, products);

        let rows = products.chunks_exact(codes.columns);
        dispatch!(s => for (found, row) in found.iter_mut().zip(rows) {
            *found = simd::argmax(s, row).0 as u32;
        });
    });
    found
}

/// The column of each row's largest value.
pub fn argmax(x: &Tensor<2>) -> Vec<u32> {
    let Some(memory) = on_cpu(x) else { return positions(x.clone().argmax(1)) };
    let x = view(&memory);

    let rows = x.values.par_chunks(x.columns).with_min_len(TASK_ROWS);
    rows.map(|row| dispatch!(s => simd::argmax(s, row).0 as u32)).collect()
}
