"""Which factors of each term get contrasts, and which get a column for every level.

A term's columns span some *blocks*: a block is the interaction of the term's numbers with
the contrasts of some of its factors. R's rule says which blocks a term spans. Those that
earlier terms span already are left out, so no column is redundant by construction.
"""

from collections.abc import Iterator, Sequence
from itertools import product

# Each factor, with True for its contrasts, False for all its levels, and None for a number.
Block = tuple[tuple[int, bool | None], ...]


def blocks_of_terms(
    terms: Sequence[tuple[int, ...]], categorical: Sequence[bool], intercept: bool
) -> list[list[Block]]:
    """For each term of numbered factors, the blocks that make up its columns."""
    spanned: set[frozenset[int]] = {frozenset()} if intercept else set()
    earlier: set[frozenset[int]] = set()
    found, wants_level = [], not intercept
    for term in terms:
        whole = frozenset(term)
        free = {j for j in term if categorical[j] and not _covered(whole - {j}, earlier)}
        if wants_level and (factors := [j for j in term if categorical[j]]):
            free.add(min(factors))  # without an intercept, R's first factor stands in for it
            wants_level = False
        choices = product(*(((j,), ()) if j in free else ((j,),) for j in term))
        new = [members for parts in choices if frozenset(members := sum(parts, ())) not in spanned]
        spanned.update(map(frozenset, new))
        earlier.add(whole)
        found.append(
            _fewest([tuple((j, categorical[j] or None) for j in members) for members in new])
        )
    return found


def with_lost_margins(by_term: list[list[Block]], intercept: bool) -> list[int]:
    """The terms that have a factor's contrasts, where nothing spans its reference level.

    R's rule does this to x:g in x:z + x:g, since it finds x inside an earlier term.
    """

    def spans(block: Block) -> Iterator[frozenset[int]]:
        choices = (((j,),) if reduced is not False else ((j,), ()) for j, reduced in block)
        return (frozenset(sum(parts, ())) for parts in product(*choices))

    spanned = {members for blocks in by_term for block in blocks for members in spans(block)}
    spanned |= {frozenset()} if intercept else set()

    def is_lost(block: Block) -> bool:
        members = frozenset(j for j, _ in block)
        return any(reduced and members - {j} not in spanned for j, reduced in block)

    return [number for number, blocks in enumerate(by_term) if any(map(is_lost, blocks))]


def _covered(rest: frozenset[int], earlier: set[frozenset[int]]) -> bool:
    return not rest or rest in earlier or any(rest <= term for term in earlier)


def _fewest(blocks: list[Block]) -> list[Block]:
    """Join A with A times the contrasts of g, to make A times every level of g."""
    kept: dict[Block, int] = {}
    for block in sorted(blocks, key=len):
        halves = {block[:k] + block[k + 1 :]: k for k, (_, reduced) in enumerate(block) if reduced}
        if (half := min(halves.keys() & kept.keys(), key=kept.__getitem__, default=None)) is None:
            kept[block] = len(kept)
            continue
        k = halves[half]
        joined = (*block[:k], (block[k][0], False), *block[k + 1 :])
        others = [other for other in kept if other != half]
        kept = {entry: j for j, entry in enumerate(_fewest([*others, joined]))}
    return list(kept)
