//! A sparse array whose copies share all that they have not changed.

use std::sync::Arc;

/// Items in a page, and the bits of a page's number that one branch tells apart.
const PAGE: usize = 64;
const BITS: u32 = 9;
const WIDTH: usize = 1 << BITS;

#[derive(Clone, Default)]
enum Node<T> {
    #[default]
    Empty,
    Page(Arc<[T; PAGE]>),
    Branch(Arc<[Node<T>; WIDTH]>),
}

impl<T> Node<T> {
    fn branch(mut first: Self) -> Self {
        Self::Branch(Arc::new(std::array::from_fn(|_| std::mem::replace(&mut first, Self::Empty))))
    }
}

/// A radix tree. Cloning it is free, and a change copies only the path to its item. It is far wider than a
/// general persistent vector, since a search walks it for every probe and every candidate.
#[derive(Clone, Default)]
pub(super) struct Paged<T> {
    root: Node<T>,
    /// The bits of a page's number that all its branches tell apart.
    bits: u32,
}

impl<T: Clone + Default> Paged<T> {
    /// The item at `at`, or `None` if nothing near it was ever set. The item itself is not read.
    #[inline(always)]
    pub(super) fn get(&self, at: usize) -> Option<&T> {
        let (mut node, mut bits, page) = (&self.root, self.bits, at / PAGE);
        if page >> bits != 0 {
            return None;
        }
        while let Node::Branch(children) = node {
            bits -= BITS;
            node = &children[(page >> bits) % WIDTH];
        }
        if let Node::Page(items) = node { Some(&items[at % PAGE]) } else { None }
    }

    /// The positions at which this and `other` `differ`. Pages that they share are not looked at.
    pub(super) fn differences(&self, other: &Self, differ: impl Fn(&T, &T) -> bool) -> Vec<usize> {
        let (mut ours, mut theirs, usual, mut found) = (self.clone(), other.clone(), T::default(), Vec::new());
        ours.grow((1 << other.bits) - 1);
        theirs.grow((1 << self.bits) - 1);
        let empty = Node::Empty;
        let mut open = vec![(&ours.root, &theirs.root, 0, ours.bits)];
        while let Some((a, b, page, bits)) = open.pop() {
            match (a, b) {
                (Node::Empty, Node::Empty) => {}
                (Node::Page(a), Node::Page(b)) if Arc::ptr_eq(a, b) => {}
                (Node::Branch(a), Node::Branch(b)) if Arc::ptr_eq(a, b) => {}
                _ if bits == 0 => {
                    let [a, b] = [a, b].map(|node| if let Node::Page(items) = node { &items[..] } else { &[] });
                    found.extend(
                        (0..PAGE)
                            .filter(|&at| differ(a.get(at).unwrap_or(&usual), b.get(at).unwrap_or(&usual)))
                            .map(|at| page * PAGE + at),
                    );
                }
                _ => {
                    let [a, b] = [a, b].map(|node| if let Node::Branch(children) = node { &children[..] } else { &[] });
                    let bits = bits - BITS;
                    open.extend((0..WIDTH).map(|at| {
                        (a.get(at).unwrap_or(&empty), b.get(at).unwrap_or(&empty), page + (at << bits), bits)
                    }));
                }
            }
        }
        found
    }

    /// Adds levels until there is room for the page of this number.
    fn grow(&mut self, page: usize) {
        while page >> self.bits != 0 {
            (self.root, self.bits) = (Node::branch(std::mem::take(&mut self.root)), self.bits + BITS);
        }
    }

    pub(super) fn get_mut(&mut self, at: usize) -> &mut T {
        self.grow(at / PAGE);
        let (mut node, mut bits) = (&mut self.root, self.bits);
        loop {
            match node {
                Node::Empty if bits == 0 => *node = Node::Page(Arc::new(std::array::from_fn(|_| T::default()))),
                Node::Empty => *node = Node::branch(Node::Empty),
                Node::Page(items) => return &mut Arc::make_mut(items)[at % PAGE],
                Node::Branch(children) => {
                    bits -= BITS;
                    node = &mut Arc::make_mut(children)[((at / PAGE) >> bits) % WIDTH];
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_keeps_its_items_and_shares_the_untouched_ones() {
        let (mut now, places) = (Paged::<u64>::default(), [0, 63, 64, 1 << 15, 1 << 33, 7]);
        let mut copies = Vec::new();
        for at in places {
            copies.push(now.clone());
            *now.get_mut(at) = at as u64 + 1;
        }
        for (made, copy) in copies.iter().enumerate() {
            let mut later = places[made..].to_vec();
            for mut found in [copy.differences(&now, u64::ne), now.differences(copy, u64::ne)] {
                found.sort_unstable();
                later.sort_unstable();
                assert_eq!(found, later);
            }
            for (turn, &at) in places.iter().enumerate() {
                assert_eq!(copy.get(at).copied().unwrap_or(0), if turn < made { at as u64 + 1 } else { 0 });
            }
        }
        let same = |at| std::ptr::eq(copies[5].get(at).unwrap(), now.get(at).unwrap());
        assert!(same(64) && same(1 << 33) && !same(0));
    }
}
