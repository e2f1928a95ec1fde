//! A sparse array whose copies share all that they have not changed.

use std::sync::Arc;

const BITS: u32 = 5;
const WIDTH: usize = 1 << BITS;

#[derive(Clone, Default)]
enum Node<T> {
    #[default]
    Empty,
    Leaf(Arc<[T; WIDTH]>),
    Branch(Arc<[Node<T>; WIDTH]>),
}

/// A radix tree. Cloning it is free, and a change copies only the path to its item. Unlike a general
/// persistent vector, it finds an item in a load for each level, which a search does for every probe.
#[derive(Clone, Default)]
pub(super) struct Paged<T> {
    root: Node<T>,
    /// The bits of a position below those that the root tells apart.
    shift: u32,
}

impl<T: Clone + Default> Paged<T> {
    /// The item at `at`, or `None` if nothing near it was ever set. The item itself is not read.
    #[inline]
    pub(super) fn get(&self, at: usize) -> Option<&T> {
        let (mut node, mut shift) = (&self.root, self.shift);
        if at >> shift >= WIDTH {
            return None;
        }
        loop {
            match node {
                Node::Empty => return None,
                Node::Leaf(items) => return Some(&items[at % WIDTH]),
                Node::Branch(children) => (node, shift) = (&children[(at >> shift) % WIDTH], shift - BITS),
            }
        }
    }

    /// The positions at which this and `other` `differ`. Pages that they share are not looked at.
    pub(super) fn differences(&self, other: &Self, differ: impl Fn(&T, &T) -> bool) -> Vec<usize> {
        let (mut ours, mut theirs, usual, mut found) = (self.clone(), other.clone(), T::default(), Vec::new());
        ours.grow(1 << other.shift);
        theirs.grow(1 << self.shift);
        let empty = Node::Empty;
        let mut open = vec![(&ours.root, &theirs.root, 0, ours.shift)];
        while let Some((a, b, first, shift)) = open.pop() {
            match (a, b) {
                (Node::Empty, Node::Empty) => {}
                (Node::Leaf(a), Node::Leaf(b)) if Arc::ptr_eq(a, b) => {}
                (Node::Branch(a), Node::Branch(b)) if Arc::ptr_eq(a, b) => {}
                _ if shift == 0 => {
                    let [a, b] = [a, b].map(|node| if let Node::Leaf(items) = node { &items[..] } else { &[] });
                    found.extend(
                        (0..WIDTH)
                            .filter(|&at| differ(a.get(at).unwrap_or(&usual), b.get(at).unwrap_or(&usual)))
                            .map(|at| first + at),
                    );
                }
                _ => {
                    let [a, b] = [a, b].map(|node| if let Node::Branch(children) = node { &children[..] } else { &[] });
                    open.extend((0..WIDTH).map(|at| {
                        (a.get(at).unwrap_or(&empty), b.get(at).unwrap_or(&empty), first + (at << shift), shift - BITS)
                    }));
                }
            }
        }
        found
    }

    /// Adds levels until there is a position `at`.
    fn grow(&mut self, at: usize) {
        while at >> self.shift >= WIDTH {
            let mut children: [Node<T>; WIDTH] = Default::default();
            children[0] = std::mem::take(&mut self.root);
            (self.root, self.shift) = (Node::Branch(Arc::new(children)), self.shift + BITS);
        }
    }

    pub(super) fn get_mut(&mut self, at: usize) -> &mut T {
        self.grow(at);
        let (mut node, mut shift) = (&mut self.root, self.shift);
        loop {
            match node {
                Node::Empty if shift == 0 => *node = Node::Leaf(Arc::default()),
                Node::Empty => *node = Node::Branch(Arc::default()),
                Node::Leaf(items) => return &mut Arc::make_mut(items)[at % WIDTH],
                Node::Branch(children) => {
                    (node, shift) = (&mut Arc::make_mut(children)[(at >> shift) % WIDTH], shift - BITS)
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
        let (mut now, places) = (Paged::<u64>::default(), [0, 31, 32, 1024, 1 << 33, 7]);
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
        assert!(same(32) && same(1 << 33) && !same(0));
    }
}
