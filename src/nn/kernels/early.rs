//! Hands out a parameter's gradient as soon as the backward pass has finished it.
//!
//! Burn gives gradients only at the end. But the kernels know how often a forward pass has used a
//! parameter, and so when its last share has come. Shares from Burn's own operations, which on a
//! GPU are all, still come at the end.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::mpsc::{Receiver, Sender, channel};

use burn::backend::autodiff::NodeId;
use burn::backend::{Autodiff, Flex};
use burn::tensor::Tensor;

use crate::base::matrix::add_to;

/// A parameter's place among those watched, and the sum of the kernels' shares of its gradient.
pub type Finished = (usize, Option<Vec<f32>>);

/// Adds to a sum that may have no term yet.
pub fn add_some(sum: &mut Option<Vec<f32>>, term: Option<Vec<f32>>) {
    match (sum, term) {
        (_, None) => {}
        (Some(sum), Some(term)) => add_to(sum, &term),
        (sum, term) => *sum = term,
    }
}

struct Parameter {
    place: usize,
    /// The uses whose share has not come yet.
    open_uses: usize,
    sum: Option<Vec<f32>>,
}

struct Watched {
    parameters: HashMap<NodeId, Parameter>,
    /// Places, in the order of their first use.
    used: Vec<usize>,
    finished: Sender<Finished>,
}

thread_local! {
    static WATCHED: RefCell<Option<Watched>> = const { RefCell::new(None) };
}

/// Watches one forward and backward pass on this thread. When it is dropped, it hands out what is
/// left of the parameters that were used.
pub struct Watch(());

impl Watch {
    pub fn begin<'a>(
        parameters: impl Iterator<Item = &'a Tensor<2>>,
    ) -> (Self, Receiver<Finished>) {
        let mut by_node = HashMap::new();
        for (place, parameter) in parameters.enumerate() {
            if let Ok(tracked) = parameter.clone().try_into_primitive::<Autodiff<Flex>>() {
                by_node.insert(tracked.node().id(), Parameter { place, open_uses: 0, sum: None });
            }
        }

        let (finished, receiver) = channel();
        WATCHED.set(Some(Watched { parameters: by_node, used: Vec::new(), finished }));
        (Self(()), receiver)
    }

    /// The places of the parameters that kernels have used, in the order of their first use.
    pub fn used(&self) -> Vec<usize> {
        WATCHED.with_borrow(|watched| watched.iter().flat_map(|own| own.used.clone()).collect())
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let Some(Watched { parameters, finished, .. }) = WATCHED.take() else { return };
        // A use whose result never reached the loss stays open.
        for parameter in parameters.into_values().filter(|parameter| parameter.open_uses > 0) {
            drop(finished.send((parameter.place, parameter.sum)));
        }
    }
}

/// Counts a kernel's use of an input. If that is watched, its share must go to [`add_share`].
pub(super) fn is_watched(input: NodeId) -> bool {
    WATCHED.with_borrow_mut(|watched| {
        let Some(Watched { parameters, used, .. }) = watched else { return false };
        let Some(parameter) = parameters.get_mut(&input) else { return false };

        if parameter.open_uses == 0 {
            used.push(parameter.place);
        }
        parameter.open_uses += 1;
        true
    })
}

pub(super) fn add_share(input: NodeId, share: Option<Vec<f32>>) {
    WATCHED.with_borrow_mut(|watched| {
        let watched = watched.as_mut().expect("a watch lasts until the backward pass has ended");
        let parameter = watched.parameters.get_mut(&input).expect("its use was counted");

        add_some(&mut parameter.sum, share);
        parameter.open_uses -= 1;
        if parameter.open_uses == 0 {
            drop(watched.finished.send((parameter.place, parameter.sum.take())));
        }
    });
}
