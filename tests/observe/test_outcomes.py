"""One reading of a rating, a detection, a survival or a bound: its law, its words and its mistakes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxrel as rel
from jaxrel.model.model import bind_likelihood
from jaxrel.observe import Detection, LogNormal, Normal, StudentT, Survival
from jaxrel.priors.parameters import Parameters
from tests.inspections import MODEL, TABLE, pod, rating, size
from tests.support import refused


def draws(channel, x, count=4000):
    keys = jax.random.split(jax.random.key(0), count)
    return np.asarray(jax.jit(jax.vmap(lambda key: channel.simulate(key, Parameters({"x": x}), 1.0)))(keys))


def test_a_size_with_normal_error_is_cut_off_at_zero(x64):
    channel, p, law = Detection(size, a50=2, a90=4, sd=2), Parameters({"x": 2.4}), stats.truncnorm(-1.2, np.inf, 2.4, 2)
    assert channel.log_likelihood(p, 1.0, 3.0) == pytest.approx(np.log(pod(2.4) * law.pdf(3)), rel=1e-9)
    for reading in (0.1, 9.0):
        assert channel.residual(p, 1.0, reading) == pytest.approx(stats.norm.ppf(law.cdf(reading)), rel=1e-7)
    assert channel.residual(p, 1.0, 0.0) == 0
    sizes = draws(channel, 2.4)
    assert stats.kstest(sizes[sizes != 0], law.cdf).pvalue > 1e-4


def test_survival_with_an_error_in_the_margin(x64):
    channel, law = Survival(size, sd=2), stats.norm(1, 2)
    for reading, expected in ((1.0, law.logsf(0)), (0.0, law.logcdf(0))):
        assert channel.log_likelihood(Parameters({"x": 1.0}), 1.0, reading) == pytest.approx(expected, rel=1e-9)
    assert stats.binomtest(int(draws(channel, 1.0).sum()), 4000, law.sf(0)).pvalue > 1e-4


def test_a_row_of_ratings_is_normalised_only_to_simulate(x64):
    channel = rating(ratings=[9, 7, 0])
    for x, expected in ((1.999, 0.2), (2.0, 0.5), (np.inf, 0.1)):
        assert np.exp(channel.log_likelihood(Parameters({"x": x}), 1.0, 7.0)) == pytest.approx(expected)
    found = draws(channel, 1.0)
    assert set(found) == {9, 7}
    assert stats.binomtest(int((found == 7).sum()), 4000, 0.2 / 0.9).pvalue > 1e-4


def test_the_bounds_of_a_rating_may_be_learned(x64):
    channel = rating(bounds=["first", 4])
    found = [channel.log_likelihood(Parameters({"x": 2.0, "first": first}), 1.0, 2.0) for first in (1.0, 3.0, 5.0)]
    np.testing.assert_allclose(np.exp(found), [0.5, 0.2, np.nan])


@pytest.mark.parametrize("name", MODEL.observe)
def test_a_nan_prediction_gives_nan(name, x64):
    assert np.isnan(MODEL.observe[name].log_likelihood(Parameters({"x": np.nan, "load": 1.0}), 1.0, 1.0))


@pytest.mark.parametrize("df", [0.5, 3, 30, 1e4])
def test_student_tails_and_scores_meet_scipy(df, x64):
    channel, x = StudentT(size, scale=1, df="df"), np.array([-30, -8, -1.8, -1.7, -0.3, 0, 1, 1.7, 1.8, 8, 30])
    p = Parameters({"x": np.zeros(()), "df": np.array(df, float)})
    np.testing.assert_allclose(jax.vmap(lambda y: channel.log_beyond(p, 1, y, 1.0))(x), stats.t(df).logsf(x), 1e-8)
    scores = np.sign(x) * stats.norm.isf(stats.t(df).sf(np.abs(x)))
    np.testing.assert_allclose(jax.vmap(lambda y: channel.residual(p, 1, y))(x), scores, rtol=1e-3, atol=1e-9)


def test_gradients_are_right_where_a_size_is_zero_or_has_run_away(x64):
    def crack(p, t):
        return jnp.where(t > 2, jnp.inf, jnp.maximum(p.x * (t - 1), 0))

    model = rel.Model(
        rel.Prior(**dict.fromkeys(("x", "s", "df"), rel.LogNormal(median=1, log_sd=0.5))),
        observe={
            "a": Normal(crack, sd="s"),
            "b": LogNormal(crack, cov="s"),
            "c": StudentT(crack, scale="s", df="df"),
            "d": Detection(crack, a50="s", a90=9, sd="s"),
        },
    )
    cells = ["<0.05", ">2", ">20"]
    rows = model.read({"time": [1, 2, 3], **dict.fromkeys("abc", cells), "d": ["not found", 1.5, "found"]})._rows
    likelihood, u = bind_likelihood(model)[0], np.array([0.2, -0.3, 0.4])
    both = jax.jit(jax.value_and_grad(lambda u: likelihood.at_point(u, jnp.asarray(rows))))
    differences = [(both(u + step)[0] - both(u - step)[0]) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(both(u)[1], differences, rtol=1e-6, equal_nan=False)
    assert bind_likelihood(model)[0].digest == likelihood.digest  # or every fit would compile again


@pytest.mark.parametrize(
    ("ratings", "words", "accepted"),
    [
        (None, {"ii": 2, " III ": 3, "Ⅱ": 2, "IV": None, "good": None}, "1, 2 or 3"),
        (["III", "II", "I"], {"I": 1, "iii": 3, "": None}, "III, II or I"),
        (["good", "fair", "very poor"], {"GOOD": 1, "very-poor": 3, "II": 2, "poor": None}, "good, fair or very poor"),
        ([-1, 0, 1], {"-1": -1, "1": 1}, "-1, 0 or 1"),
    ],
)
def test_ratings_are_read_as_numerals_or_words(ratings, words, accepted):
    channel = rating(ratings=ratings)
    assert {word: channel.value_of(word) for word in words} == words
    assert channel.accepted == accepted


@given(st.text(max_size=8) | st.sampled_from(["Found", "not_found", "N.D.", "iii", "FAIL", "stood", "very  poor"]))
def test_a_word_is_unknown_or_a_reading_that_the_channel_accepts(word):
    for channel in MODEL.observe.values():
        if (value := channel.value_of(word)) is not None:
            assert not channel.objection(np.array([value]))[0].any()


@given(x=st.floats(0, 1e3), bound=st.floats(1e-3, 1e3))
def test_the_outcomes_of_a_reading_have_probabilities_that_sum_to_one(x, bound):
    with jax.enable_x64(True):
        np.testing.assert_allclose(_totals(x, bound), 1, rtol=1e-8)


@jax.jit
def _totals(x, bound):
    p, channels = Parameters({"x": x, "load": bound}), MODEL.observe
    pairs = [[channels[name].log_beyond(p, 1, bound, side) for side in (-1, 1)] for name in ("gauge", "probe", "crude")]
    for name, found in (("flaw", -1.0), ("seen", 1.0), ("proof", 1.0)):
        pairs.append([channels[name].log_likelihood(p, 1, reading) for reading in (0.0, found)])
    return jnp.exp(jnp.array(pairs)).sum(axis=1)


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("grade", 2.5, "grade = 2.5 is not a rating. Write good, fair or very poor"),
        ("grade", "awful", "grade = .*awful"),
        ("grade", "<2", "grade = .*<2"),
        ("seen", 3.2, "seen = 3.2 does not say whether a flaw was found.* sd= or cov="),
        ("flaw", -2, "flaw = -2 is a negative size"),
        ("proof", 250, "proof = 250 does not say whether the structure stood.* covariate"),
    ],
)
def test_a_bad_cell_is_explained(column, cell, message):
    with refused(f"row 1: {message}"):
        MODEL.read({"time": [1], "load": [1], column: [cell]})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rating(bounds=[4, 2]), "rising order"),
        (lambda: rating(bounds=["five", 4]), "Channel 'y': the bound 4 follows 5"),
        (lambda: rating(bounds=2), "bounds is 2. Give a list"),
        (lambda: rating(bounds=[2]), "make 2 classes"),
        (lambda: rating(table=[[1, 0], [1], [0, 1]]), "rows of equal length"),
        (lambda: rating(table=100 * TABLE), "row 1 .* not percentages"),
        (lambda: rating(table=TABLE.T), "row 3 .* a row is a true class"),
        (lambda: rating(ratings=["a", "b"]), "2 ratings for 3 columns"),
        (lambda: rating(ratings=["0", "1", "1a"]), "mix numerals and words"),
        (lambda: rating(ratings=["I", 1, 2]), "a repeat"),
        (lambda: Detection(size, a50=1), "Give a50= and a90=, or pod="),
        (lambda: Detection(size, a50=1, a90=2, pod=size), "needs one curve"),
        (lambda: Detection(size, a50="five", a90=2), "Channel 'y': a90 is 2 and a50 5"),
        (lambda: Detection(size, pod=0.9), "pod: 0.9 is not a function"),
        (lambda: Detection(size, pod=size, sd=1, cov=1), "not both"),
        (lambda: Detection(size, pod=size, false_alarm=1), "from 0 to under 1"),
        (lambda: Detection(size, pod=size, false_alarm=0.1, sd=1), "no true size"),
        (lambda: Survival(size, sd=0), "must be positive"),
        (lambda: Survival(lambda p, t: p.x > 0), "returns a bool"),
        (lambda: Normal(size, sd=1, limits=(2, 1)), "in rising order"),
        (lambda: Normal(size, sd=1, limits=0.05), "None for an open end"),
        (lambda: Normal(size, sd=None), "the noise level is None"),
    ],
)
def test_a_bad_channel_is_explained(build, message):
    with refused(message):
        rel.Model(rel.Prior(x=rel.Normal(mean=0, sd=1), five=5.0), observe={"y": build()})
