"""To and from the arrays of twins. A *block* has some rows of a table, its *members*."""

from pymc_qacorr.compiled import (
    InLanes,
    Matrix,
    Vector,
    empty,
    empty_vector,
    numbers_of,
    routine,
    twin,
)

_empty_vector, _empty = twin(empty_vector), twin(empty)


@routine
def block_size() -> int:
    return numbers_of(_empty_vector(1)).shape[1]


@routine
def gathered(table: Matrix, members: Vector) -> InLanes[Vector]:
    """The last member also fills the lanes that are left."""
    block = _empty_vector(table.shape[1])
    numbers = numbers_of(block)
    for lane in range(numbers.shape[1]):
        row = table[int(members[min(lane, len(members) - 1)])]
        for k, number in enumerate(row):
            numbers[k, lane] = number
    return block


@routine
def scatter(numbers: Matrix, members: Vector, table: Matrix) -> None:
    """Add each member's lane to its row."""
    for lane in range(len(members)):
        add_lane(numbers, lane, table[int(members[lane])])


@routine
def add_lane(numbers: Matrix, lane: int, total: Vector) -> None:
    for k in range(len(total)):
        total[k] += numbers[k, lane]


@routine
def add_lanes(numbers: Matrix, count: int, total: Vector) -> None:
    """Add the first so many lanes."""
    for k in range(len(total)):
        lanes = 0.0
        for lane in range(count):
            lanes += numbers[k, lane]
        total[k] += lanes


@routine
def repeated_vector(vector: Vector) -> InLanes[Vector]:
    block = _empty_vector(len(vector))
    for k in range(len(vector)):
        block[k] = vector[k]
    return block


@routine
def repeated_matrix(matrix: Matrix) -> InLanes[Matrix]:
    block = _empty(*matrix.shape)
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            block[i, j] = matrix[i, j]
    return block
