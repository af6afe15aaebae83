"""The constants that set the pace of `auto`, each with its measurement.

They decide how soon a run ends, and never whether its certificate is true. Limits that guard
against divergence, and sizes that suit a processor's caches, stay beside the code that they serve.
`make bench ONLY="unit_costs newton_constants sensitivity"` repeats the figures.
"""

# The plan's estimates (`unit_costs`). A cost is in the time that a sweep spends on one non-zero,
# which is about 2 ns. Ranges are over two runs, on synthetic rows.

ROW_COST = 40
"""Of a row, beside its non-zeros. Measured 37 to 54 in plain CoCoA+, and 35 in `auto`."""
EXCHANGE_COST = 100_000
"""Of one node's round. Measured 80,000 to 92,000 in process, and 320,000 to 540,000 on workers."""
EXCHANGE_COST_PER_FEATURE = 1.5
"""Measured 1.2 to 1.7."""
OUTER_PRODUCT_COST = 0.25
"""Of a pair of a row's non-zeros, in a dense Hessian. Measured 0.24 to 0.27."""
BLAS_COST_PER_ENTRY, BLAS_COST_PER_PAIR = 0.9, 0.016
"""Of a row that is made dense for BLAS instead. Measured 0.75 to 0.79 of `blas_cost`, and
1.0 to 1.5 of it under softmax."""
FACTORISATION_COST = 0.018
"""Times the width cubed. Measured 0.017 to 0.021 at 1,000 features, on one BLAS thread."""

# These counts are on four nodes, at C = 1 and 30: on 20,000 rows of 50 correlated features, which
# `unit_costs` repeats, on a9a, and for conjugate gradients also on every 20th of the glosses.
# Only hard jobs turn to Newton's method, so its counts are from the upper end of their ranges.
NEWTON_STEPS_IF_SMOOTH, NEWTON_STEPS_IF_KINKED = 9, 30
"""Measured 3 to 9, and 18 to 36."""
HESSIANS_IF_SMOOTH = 3
"""Dense ones, which serve for several steps. Measured 2 to 4, on the fits of `everyday`."""
CG_STEPS_PER_SYSTEM = 15
"""Measured 4 to 15, and over 22 on the hardest."""
DAMPED_WORK_IF_SMOOTH, DAMPED_WORK_IF_KINKED = (40, 40), (200, 10)
"""The damped rule's rounds and passes on tall data. Measured 26 to 47 of both; and at a kink 95 to
141 rounds and 8 to 11 passes at C = 1, and over three times that at C = 30."""

# The plan's thresholds (`unit_costs`), for the logistic loss on four nodes.

TALL_ROWS_PER_FEATURE = 100
"""From here Newton's method may run first. On well-scaled rows little hangs on it: from 10 to
1,000 rows a feature, the damped rule takes 0.7 to 1.2 of its time."""
MAX_DENSE_HESSIAN_WIDTH = 1024
"""Dense steps take 2 to 5 times as long as conjugate gradients up to here, and 20 times at 2,048.
It also decides `Problem.has_working_set`."""
MAX_DENSELY_PINNED = 2048
"""Up to so many weights without a penalty get a dense Hessian, which proves a model however
collinear they are. Each node's takes 17 MB to send."""
CAUTION_WITH_RARE_FEATURES = 0.5
"""With more, L-BFGS shortens a feature's first steps by this power of its rarity. On the words of
40,000 glosses, 0 and 0.5 take 291 and 181 rounds, for a held-out AUC of 0.87 and 0.94. `make bench`
does not repeat that."""
DENSE_HESSIAN_WORTH = 2
"""A dense Hessian is used while it costs at most this many times what conjugate gradients do. It
took 3 times as long on independent features, but a fiftieth as long on nearly collinear ones."""

# These come from `newton_constants`. "At a and b: x and y" means that with the values a and b, jobs
# take x and y times as long, as the median of three seeds. They are on tall, dense rows.

SWEEPS_IF_EASY, ORDERS_IF_ALONE = 6, 25
"""What SDCA needs on short rows, against which Newton's method is weighed. With 0 and 60 sweeps:
4.31 and 0.97. One node took 26 orders on heart_scale."""
CHEAP_HESSIAN_PASSES = 2
"""With a Hessian that costs at most this, one node starts with Newton's method however easy the
problem is. At 0, the Poisson fit and the logistic search of `everyday` take 3.0 and 1.8 times as
long."""
FRESH_NEWTON_DECAY = 0.01
"""The share of the remaining gain that a step with a fresh Hessian is taken to leave. At 1e-30,
which keeps no Hessian, and 0.3: 1.51 and 1.08."""
SAMPLED_ROWS_PER_FEATURE = 30
"""For a Hessian from a sample. At 10, and with no sampling: 1.19 and 1.52."""
FAR_FOR_SWEEPS, FAR_FOR_NEWTON = 0.5, 10.0
"""A column is centred if its mean is this many times its spread. At 0.1, and never: 1.07 and 2.73,
on wide rows. Newton's method only loses digits to a mean, so it is spared most copies."""
PROJECTION_GAIN = 100.0
"""The lasso's dual point is projected once the gap is within this factor of --tol. At 0 and 1,000:
2.11 and 0.95, on glosses."""
MAX_PROJECTING_SWEEPS = 10
"""At 2 and 40: 1.70 and 1.00, on glosses."""

# Proximal SDCA (`sensitivity`). "At a and b: x and y" is as above. The jobs have pure L1, and are
# logistic on glosses, and logistic at C = 30 and hinge on every 15th of its rows.

FIRST_BUDGET_OF_EASE = 0.4
"""At 0.04 and 4: 1.05 and 1.09."""
BALANCE_OF_EASE = 10.0
"""The budget aims for this ratio of the rows' part of the gap to the centre's squared move. At 1
and 100: 1.46 and 1.45."""
SHARE_BY_COUNTS = 0.25
"""How much a feature's count of rows weighs beside its moves. At 0.01, and by counts alone: 1.04
and 1.56."""
MOST_OF_A_ROW = 8.0
"""The budgets that a feature may take, for each row that has it. At 1, and with no limit: 0.96 and
1.01. But at 1 reviews at C = 30 took 2.7 times the passes, and at 30 a click log 1.4 times."""
GROWTH_OF_SPELLS = 0.02
"""A spell has one sweep, and this share of those so far. At 0 and 1: 0.96 and 2.61. It is above 0
so that a long run's ease settles."""
GROWTH_OF_SPELLS_AT_KINK = 1.0
"""At 0 and 100: over 6, and 0.97."""
NEAR_DEAD_ZONE = 0.6
"""A feature joins the working set if |v_j| is this share of the L1 term. At 0.2 and 1: 1.34 and
1.04."""
WORTHWHILE_WORKING_SET = 0.75
"""A smaller set takes a copy of the rows, so a sweep must then cost at most this share. At 0, which
keeps every feature, and 1: 2.56 and 0.98."""
FIRST_ROUND_OF_SWEEPS, GROWTH_OF_ROUNDS = 3, 4
"""The most sweeps of the first round; at 1 and 12: 1.06 and 1.08. And the factor by which that
grows; at 1 and 16: 2.12 and 1.04."""
GAP_LEFT_BY_ROUND = 0.03
"""A round ends sooner if it seems to have left this share. At 1e-9 and 0.3: 1.09 and 1.09."""

# The softmax loss. `make bench` does not repeat these. "At a and b: x and y" is as below, in
# rounds, for pure L1 at C = 3 on the words of every 24th WordNet gloss, in 45 classes.

SOFTMAX_DAMPING = 0.3
"""Where mu of `_StepLimit` starts. At 0.03 and 1: 1.17 and 1.47."""
WORKING_SET_GROWTH = 3
"""This many weights may leave 0 in a step for each that has left it. At 1 and 10: 0.99 and 1.10."""

# These rank the forms of a step's Hessian, with the plan's estimates (`unit_costs`).
FIRST_SOFTMAX_PRODUCTS = 5
"""A step's products, until one is known. First steps took 1 to 9 on seven data sets, and 32 on one
with highly correlated features. `make bench` does not repeat that."""
PRODUCT_COST_PER_CLASS = 0.4
"""Of a non-zero in a product with the Hessian. Measured 0.56 with 5 classes, and 0.34 with 20."""
SOFTMAX_COST_PER_SENT = 14
"""Of an entry of a Hessian, on its way from the rows' sums to the solver. Measured 13.6."""
FACES_PER_STEP = 3
"""A step's factorisations under L1. Measured 2.3 on wine, and 4.7 on digits."""

# The rest come from `sensitivity`. "At a and b: x and y" means that with a lower value a and a
# higher one b, jobs need x and y times the rounds or passes. A certificate counts as two passes.
# The jobs are on glosses unless others are named, and each is the median of three seeds.

NEAR_SHARE_OF_DIGITS = 0.75
"""With this share of --tol's digits, a run may spend twice its budget. At 0.25 and 1: 1.98 and
1.00 of the passes, on correlated rows at C = 100. At 1, which turns it off, hinge on w8a at C = 30
on four nodes took 2.5 times the passes."""

FIRST_DAMPING = 1.0
"""Where c starts. At 0.01 and 100: 1.14 and 1.33 of the rounds."""
BALANCE = 0.3
"""c aims for this ratio of the coupling's part of the gap to the rows' part. At 0.03 and 3: 1.25
and 1.00 of the rounds."""
BALANCE_OF_MOVES = 2.0
"""At a kink on a wide model, it aims for this ratio of z's squared move to the nodes'. At 0.5 and
4: 1.42 and 1.20 of the rounds."""
BALANCE_OF_STALE_MOVES = 0.7
"""The same in async mode. At 0.1 and 2: 1.47 and 1.75 of the rounds."""
COMMON_SHARE = 0.3
"""Of the sum of H, that the features with a c of their own make up. At 0.03 and 0.9: 1.33 and 0.98
of the rounds, on glosses and zipf."""
DAMPING_GAIN = 0.25
"""The power of the imbalance by which c moves. At 0.06 and 1: 1.19 and 1.18 of the rounds."""
SETTLING_ROUNDS = 20
"""After these that power has halved. At 2, and never: 1.36 and 2.05 of the rounds, at C = 10."""
WORTHWHILE_DAMPING_CHANGE = 2.5
"""A new c costs a vector and the rows' curvatures, so it waits until it differs by this factor.
At 1.2 and 10: 1.00 and 1.00 of the rounds."""
MAX_INTERCEPT_SQUARES = 256
"""Times the largest other column's, past which the intercept is damped more. At 4 and 1e30: 1.27
and 2.92 of the rounds, on standardised glosses."""
FIRST_DAMPING_WITHOUT_L2 = 0.01
"""At 0.0001 and 1: 1.11 and 1.02 of the rounds."""
BALANCE_WITHOUT_L2 = 30.0
"""The coupling's part is then first order in v's error, and so far larger. At 3 and 300: 1.20 and
1.52 of the rounds."""
MAX_INTERCEPT_SQUARES_WITHOUT_L2 = 8
"""At 32 and 256: 1.99 and 2.50 of the rounds, on an eighth of glosses and four nodes. A click log
takes 0.65 of them at either. `make bench` does not repeat this."""
FLOOR_WITHOUT_L2 = 3.0
"""t then has no natural least value, and gets that of this many average features. At 0.3 and 30:
1.07 and 1.05 of the rounds."""

LEAVE_OUT = 0.05
"""The share of a vector's weighted squares that the filter keeps back. At 0.01 and 0.2: 0.96 and
1.06 of the rounds."""
CERTIFICATE_COST = 64
"""A routine certificate waits until a node has swept this many non-zeros for each entry that it
would make the nodes send. At 0 and 1,000: 1.13 and 1.00 of the passes."""
OVER_RELAXATION = 1.55
"""r, while z creeps. At 1.2 and 1.9: 1.14 and 1.02 of the rounds."""
CREEPING_COSINE = 0.25
"""Of z's last two moves, above which it creeps. At -1 and 0.8: 0.89 and 1.03 of the rounds. On
zipf logistic, where z swings, -1 takes 2.8 times the rounds."""

# `make bench` does not repeat these. They are for hinge on glosses.

FIRST_WARM_REVIEW = 4
"""After a warm start, reviews come at this round and at each doubling of it. A job that had lost a
third of its alphas needed 52 more rounds; 66 at 8, and 366 without reviews."""

# The next five are for one of four nodes behind a link with round trips of 200 ms. The first four
# were measured on a simulated clock.
FAR_LINK = 4.0
"""A node is far if its link takes this many turns. At 2, and never: 1.00 and 2.08 of the time."""
OVER_RELAXATION_IF_FAR = 1.8
"""At 1 and 1.4: 1.90 and 1.15 of the time."""
BALANCE_OF_MOVES_IF_FAR = 5.0
"""At 0.7 and 12: 1.50 and 1.00 of the time. On a fifteenth of the rows at C = 100: 1.17 and
1.56."""
PUSHES_PER_CYCLE = 5
"""Of a near node. At 2 and 10: 1.23 and 1.44 of the time."""
CYCLES_PER_REVIEW = 3
"""Near nodes settle between the far one's pushes, and so skip too many rows. At 1, 6 and never:
1.00, 1.06 and 1.50 of the time."""

GROWTH_BETWEEN_CHECKS = 0.5
"""However far off the end looks, certify when the work done has grown by this share. At 0.1 and 2:
1.04 and 0.96 of the passes."""
MIN_PASSES_BETWEEN_CHECKS = 4.0
"""At 1 and 16: 1.00 and 0.94 of the passes. More would delay progress reports and checkpoints."""
MIN_PASSES_BETWEEN_CHECKS_IF_ALONE = 8.0
"""Most such runs need 4 to 7, and so get just one certificate. `make bench` does not repeat this
or the next."""
WORST_UNDERESTIMATE_IF_ALONE = 3.0
"""Under L2, more than this comes from rows that were wrongly skipped, and which the certificate
has now woken. Without the limit, hinge on w8a took 151 passes in place of 26."""
CHECK_MARGIN = 0.85
"""Certify when the estimated gap is this share of --tol: a little more work costs less than a
certificate that just misses. At 0.3 and 1.5: 1.11 and 1.16 of the passes."""

FIRST_LEEWAY_IN_MOVES = 4.0
"""Shrinking skips a row whose score is this many typical moves from mattering. At 1 and 16: 1.10
and 1.25 of the passes."""
LEEWAY_FACTOR_IF_DAMPED = 1.5
"""Where other nodes move the model too, scores drift further than a node's own moves suggest. At
0.5 and 4: 0.86 and 1.18 of the passes."""

# These three are for long runs at a kink. `ablation` has the first two, on standardised glosses.
PASSES_BETWEEN_REVIEWS = 4.0
"""While most rows are skipped. With none: 1.92 of the rounds."""
RESTLESS_ROWS = ((0.1, 3), (0.01, 30))
"""Shares of a sweep's rows, those that it moved most, and the further visits that each gets. With
none: 1.95 of the rounds. On plain glosses at C = 10 they save none, and take a quarter longer."""
SWEEPS_BEFORE_RESTLESS_ROWS = 50
"""Most jobs end sooner, and in the first hundred rounds those visits gained nothing."""

SWEEPS_BEFORE_TURNS = 10
"""From then on, flat rows sit out some of the damped rule's sweeps. At 3, and never: 0.8 and 1.6 of
the passes, for the logistic loss on fashion. But at 3, zipf took one or two more rounds than 12."""
LEAST_SHARE_OF_TURNS = 0.15
"""So a row whose score has moved far is found within seven rounds."""

# `make bench` does not repeat these three. They are for a lone node with an intercept.
INTERCEPT_EASE = 1 / 16
"""Against a feature as long as a row. At 1, with a centre that only certificates move, the corpora
took up to 1.75 times the passes of a fit without one for the logistic loss, and 3.6 for hinge."""
AMPLE_INTERCEPT_STIFFNESS = 200.0
"""The ease is raised until n C times the intercept's squared column reaches this, since a feebler
intercept swings. Without that, logistic on 8,000 glosses at C = 0.01 took 19 passes, not 3."""
MULTIPLIER_STEPS_PER_PASS = 4
"""At 1, logistic on fashion took 11 passes in place of 5, because its features can stand in for the
intercept. At 16, 100 rows of news20 took 14 in place of 4."""

MOMENTUM_DECAY = 0.3
"""Momentum starts once a sweep keeps this share of the last one's squared moves. At 0.05 and 0.9:
1.00 and 1.11 of the passes."""
MAX_MOMENTUM = 0.75
"""A random order adds noise, which momentum amplifies. At 0.4 and 0.95: 1.19 and 1.08 of the
passes."""

ROUNDS_BETWEEN_EXTRAPOLATIONS = 3
"""On feature parts. Each costs an exchange. At 1 and 10: 0.95 and 1.52 of the rounds."""
MAX_PASSES_ON_FEATURES = 4
"""In one Newton step. At 1 and 16: 1.09 and 1.10 of the passes."""

ENTRIES_FOR_SPAN = 2**20
"""Of a part, from which a worker finds the values of C. `make bench` does not vary this."""


def blas_cost(width: int) -> float:
    """Of one row of a dense Hessian."""
    return BLAS_COST_PER_ENTRY * width + BLAS_COST_PER_PAIR * width**2
