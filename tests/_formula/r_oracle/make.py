"""Write answers.json: seeded R expressions, each with the columns that R's model.frame gives.

python -m tests._formula.r_oracle.make  (needs R, with its survival package)
"""

import json
import re
import subprocess
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
N_RANDOM = 400
NUMBERS = ["a", "b", "k", "p", "z", "a", "b", "1", "2", "3", "0.5", "2L", "0"]
CONDITIONS = ["flag", "maybe", "flag", "maybe", "TRUE", "FALSE", "is.na(z)", "is.na(g)"]
CONDITIONS += ["g == 'u'", "g != 'v'", "f == 'x'", "g %in% c('u', 'w')", "k %in% 1:2"]
CONDITIONS += ["grade >= 'mid'", "'high' > grade", "dose <= 10", "grade %in% c('low', NA)"]
# Operands are put in without brackets, so that precedence decides what each expression means.
# A number stands at each N, a condition at each C, and either at each E. The test of an ifelse
# always has a column, or R would give every row the first one's value.
GIVE_NUMBERS = [
    "E + E", "E - E", "E * E", "E / p", "N^2", "2^N", "p^E", "-E", "+E", "E %% 2", "E %/% 2",
    "N %% p", "N %/% p", "(E)", "(E) + (E)", "(C) + (C)", "(C) - (C)", "-(C)",
    "ifelse(a > 0 & C, E, E)", "ifelse(k + E, N, NA)", "abs(E)", "exp(C)", "log(p + (C))",
    "sqrt(E)", "pmin(E, E)", "floor(E)",
    "pmax(E, E, na.rm = TRUE)", "as.numeric(C)", "as.integer(E)", "round(N)", "sign(E)",
]  # fmt: skip
GIVE_CONDITIONS = [
    "N > N", "N <= N", "N == N", "N != N", "N >= 1", "N < 0", "C & C", "C | C", "E & E", "E | E",
    "C & C | C", "C | C & C", "!C", "!E", "!(C)", "(C)", "(C) == (C)", "N %in% c(0, 1, -2)",
    "xor(C, E)", "is.na(E)", "ifelse(maybe | C, C, C)",
]  # fmt: skip

# The arguments of each function, and what a random draw would seldom reach.
WRITTEN = """
log(p); log(p, 2); log(p, base = 10); log(base = 3, x = p); log2(p); log10(p); log1p(k); expm1(a)
sin(a); cos(a * pi); tanh(b); ceiling(a); trunc(a); exp(flag); sqrt(flag); log1p(maybe)
round(p); round(p, 1); round(p, digits = 1); round(a * 10, -1); round(z, 0)
ifelse(test = flag, yes = a, no = z); ifelse(no = a, yes = z, test = maybe); ifelse(k, a, b)
ifelse(a > 0, 'up', 'down'); ifelse(z > 0, 'up', g); ifelse(a > 0, 'up', NA)
ifelse(flag, z, Inf) < 9
ifelse(is.na(z), median(z, na.rm = TRUE), z); ifelse(is.na(z), mean(z, na.rm = T), z)
pmin(a, b, 0); pmax(a, z); pmin(z, b, k, na.rm = TRUE); pmax(0, z, na.rm = FALSE); pmin(a)
I(a - mean(a)); I(a > median(a)); I(a / sd(a)); I(a / var(b)); I(p / max(p)); I(a - min(b))
I(a / sum(flag)); I(a > quantile(a, 0.25)); I(a > quantile(a, probs = 0.9)); I(a - max(a, 0))
scale(a); scale(a, 1, 4); scale(a, center = 1, scale = 4); scale(a, scale = FALSE); scale(z)
scale(a, FALSE); scale(a, center = 2); scale(a, TRUE, 2); scale(a, center = F, scale = F)
scale(flag); scale(a, 0, 1)
poly(a, 2); poly(a, degree = 3); poly(a, 2, raw = TRUE); poly(a); poly(a, b, degree = 2)
ns(a, 3); ns(a, df = 2, intercept = TRUE); ns(a, knots = 1); ns(a, knots = c(1, -1)); ns(z, 2)
ns(a)
ns(a, 3, Boundary.knots = c(-2, 3)); splines::ns(log(p), df = 2); ns(ifelse(flag, a, z), 2)
bs(a); bs(a, 5); bs(a, df = 4, degree = 2); bs(a, degree = 1); bs(a, knots = 0); bs(z, 4)
bs(a, knots = c(-1, 2), intercept = TRUE); bs(a, 4, Boundary.knots = c(-5, 5))
bs(a, NULL, c(0, 1), 2, FALSE, c(-4, 6))
factor(k); as.factor(g); factor(g, levels = c('w', 'v', 'u')); factor(k, 3:0); factor(a > 0 & b > 0)
factor(k, labels = c('n', 'o', 'p', 'q')); factor((a > 0) + (b > 0)); relevel(f, ref = 'y')
relevel(factor(k), '2'); factor(g, levels = c('u', 'v')); ordered(k); cut(a, c(-9, 0, 9))
as.numeric(grade); as.integer(dose); as.numeric(f); as.numeric(factor(g)); as.numeric(g)
as.numeric(factor(g, levels = c('w', 'u', 'v'))); as.logical(k); as.double(maybe)
I(grade < 'top'); I(grade > 'low' | maybe); I(grade == 'mid'); I(grade <= grade); I(dose > '5')
I(grade > 2); I(f > 'x'); I(g < 'v'); I(dose * 2); I(dose == 10); I(dose %in% c(5, 20))
pmax(grade, 'mid')
I(ordered(g, levels = c('w', 'u', 'v')) > 'u'); I(factor(k, ordered = TRUE) >= 2)
I(k == '2'); I(k %in% c('1', '3')); I(factor(k) == 2); I(factor(k) %in% c(0, 3)); I(k == c(1, 2))
I(z %in% c(0, NA)); I(!z %in% 0:1); I(-k %in% c(-1, -2)); I(k + 1 %in% 1); I((z > 0) %in% FALSE)
I(-a^2); I(2^-k); I(2^k^2); I(-k %% 3); I(k * 5 %% 3); I(7 %/% 2 * k); I(a %in% -2:0); I(flag^z)
I(z^0); I(!flag & maybe); I(!a > 0); I(1 + !flag + 1); I(a > 0 == flag); I(0 < a < 1); I(k**2)
I(flag && maybe); I(flag == TRUE); I(TRUE + flag); I(maybe * flag); I(flag / 2); I(flag %% 2)
I(is.na(z) * 2 + (z > 0)); is.na(z > 0); is.na(a + z); I(1e-1 * a + .5); I(a + 1e+1)
as.numeric(relevel(factor(g), ref = 'w')); as.numeric(as.factor(grade)); as.numeric(factor(k > 1))
I(ordered(k * 2) > 2); I((k + 1) == '2'); I(flag == 'TRUE'); round(b / 3, 1.5); as.logical(g)
I(k %in% (c(1, 0) * 2)); ifelse(is.na(z), 0, scale(z)); ifelse(is.na(z), 0, scale(z, 1))
Surv(time, status == 1); Surv(time, status > 0 & a > 0); Surv(time / 12, status %in% 1:2)
Surv(time, !flag); Surv(event = status != 0, time = time); Surv(time, status == 1 | maybe)
Surv(ifelse(flag, time, p + z^2), flag); Surv(pmin(time, 6), status == 1 & time <= 6)
Surv(time + 1, ifelse(status == 2, 1, 0), type = 'right'); survival::Surv(time, grade >= 'high')
Surv(time, (status == 1) + (status == 2))
"""


def drawn(rng, kind, depth):
    kind = rng.choice(["N", "C"]) if kind == "E" else kind
    if not depth or rng.random() < 0.15:
        return rng.choice(NUMBERS if kind == "N" else CONDITIONS)
    form = rng.choice(GIVE_NUMBERS if kind == "N" else GIVE_CONDITIONS)
    parts = re.split(r"\b([NCE])\b", form)
    return "".join(drawn(rng, p, depth - 1) if k % 2 else p for k, p in enumerate(parts))


def expressions(count, seed):
    rng = np.random.default_rng(seed)
    return [f"I({drawn(rng, 'E', 2 + (k % 3 == 0))})" for k in range(count)]


def ask_r(codes):
    """For each expression its values, column after column; None where R refuses it."""
    command = ["Rscript", HERE / "answer.R", HERE / "data.csv"]
    printed = subprocess.run(
        command, input="\n".join(codes), capture_output=True, text=True, check=True
    )
    return dict(zip(codes, map(json.loads, printed.stdout.splitlines()), strict=True))


if __name__ == "__main__":
    written = [code.strip() for code in re.split(r"[;\n]", WRITTEN) if code.strip()]
    answers = ask_r([*written, *expressions(N_RANDOM, seed=0)])
    lines = [f"{json.dumps(k)}: {json.dumps(v, separators=(',', ':'))}" for k, v in answers.items()]
    (HERE / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
