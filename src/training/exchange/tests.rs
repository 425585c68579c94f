//! The sums, and that they begin before the backward pass has ended.

use std::sync::mpsc::{Sender, channel};
use std::time::Duration;

use super::*;
use crate::base::matrix::Matrix;
use crate::nn::kernels::scale::ScaleGradient;
use crate::nn::kernels::{Gradient, Kernel, Output};
use crate::nn::layers::Parameter;
use crate::nn::peers::threads;
use crate::training::gradients::gradients_of;
use crate::training::testing::network;

#[derive(Module, Debug)]
struct Toy {
    parts: Vec<Parameter>,
}

fn toy(parts: usize) -> Toy {
    network(|init| Toy { parts: (0..parts).map(|_| init.constant([1, 1], 0.0)).collect() })
}

/// A kernel through which a parameter gets the gradient `share`.
fn fused(parameter: &Parameter, share: f32) -> Tensor<2> {
    ScaleGradient(share).apply([parameter.val()])
}

#[test]
fn every_share_of_every_process_is_summed_once() {
    for (bucket_values, overlaps) in [(1, true), (2, true), (2, false), (100, false)] {
        let ranks = threads::run(3, |peers| {
            let toy = toy(6);
            let [twice, mixed, plain, rare, lost, _unused] = &toy.parts[..] else { panic!() };
            let earlier = gradients_of(&toy, &(fused(twice, 100.0) + fused(plain, 200.0)));

            let mut exchange = Exchange::begin(&toy, peers);
            exchange.sums.bucket_values = bucket_values;
            exchange.overlaps = overlaps;
            drop([fused(lost, 1.0), fused(mixed, 1000.0)]);
            let mut loss = fused(twice, 1.0) + fused(twice, 2.0) + fused(mixed, 4.0);
            loss = loss + mixed.val() * 8.0 + plain.val() * 16.0;
            if peers.rank() == 1 {
                loss = loss + fused(rare, 32.0);
            }

            // The last rank's batch has nothing to teach.
            let teaches = peers.rank() < 2;
            let backward = || if teaches { gradients_of(&toy, &loss) } else { Gradients::new() };
            exchange.run(earlier, backward).into_values().flat_map(values).collect::<Vec<_>>()
        });
        assert_eq!(ranks, [[306.0, 24.0, 632.0, 32.0]; 3]);
    }
}

/// One process, which tells of each sum.
struct Telling(Sender<()>);

impl Peers for Telling {
    fn rank(&self) -> usize {
        0
    }

    fn size(&self) -> usize {
        1
    }

    fn sum(&self, values: Vec<f32>) -> Vec<f32> {
        self.0.send(()).ok();
        values
    }

    fn gather_bytes(&self, own: Vec<u8>) -> Vec<u8> {
        own
    }

    fn broadcast(&self, bytes: Vec<u8>) -> Vec<u8> {
        bytes
    }
}

/// Adds its inputs. Its backward pass goes on only once it has been told to.
#[derive(Debug)]
struct Add(Option<Receiver<()>>);

impl Kernel<2> for Add {
    fn plain(&self, [a, b]: [Tensor<2>; 2]) -> Tensor<2> {
        a + b
    }

    fn forward(&self, [a, b]: [Matrix; 2], _: bool) -> Output {
        Output { values: vec![a.values[0] + b.values[0]], columns: 1, saved: Vec::new() }
    }

    fn backward(&self, _: [Matrix; 2], _: &[f32], _: Matrix, _: [bool; 2]) -> [Gradient; 2] {
        if let Some(told) = &self.0 {
            told.recv_timeout(Duration::from_secs(60)).expect("the last layer has been sent");
        }
        [Gradient::Passed, Gradient::Passed]
    }
}

#[test]
fn the_last_layer_is_sent_before_the_first_has_its_gradient() {
    let (tell, told) = channel();
    let peers = Telling(tell);
    let toy = toy(3);
    let mut exchange = Exchange::begin(&toy, &peers);
    exchange.sums.bucket_values = 1;
    exchange.overlaps = true;

    let first = Add(Some(told)).apply([toy.parts[0].val(), toy.parts[1].val()]);
    let loss = Add(None).apply([first, toy.parts[2].val()]);
    let sums = exchange.run(Gradients::new(), || gradients_of(&toy, &loss));
    assert_eq!(sums.into_values().flat_map(values).collect::<Vec<_>>(), [1.0; 3]);
}
