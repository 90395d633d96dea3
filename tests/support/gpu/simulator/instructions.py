"""C++ for one instruction of PTX. In it, `t` is the thread and `b` its block, of `warps.hpp`."""

import re

_SPECIAL = {
    "%tid.x": "t.number",
    "%ntid.x": "b.launch.threads",
    "%ctaid.x": "b.number",
    "%nctaid.x": "b.launch.blocks",
    "%laneid": "(t.number%32)",
    "WARP_SZ": "32",
    **{f"%{name}.{axis}": "0" for name in ("tid", "ctaid") for axis in "yz"},
    **{f"%{name}.{axis}": "1" for name in ("ntid", "nctaid") for axis in "yz"},
}
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_COMPARISONS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
_ROUNDINGS = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
_ATOMICS = {
    "add": "old+{0}",
    "max": "old>{0}?old:{0}",
    "min": "old<{0}?old:{0}",
    "or": "old|{0}",
    "exch": "{0}",
    "cas": "old=={0}?{1}:old",
}
# {0}, {1} and {2} are the operands, {f} is the suffix of a function of floats, {n} the bits.
_ANY_FORMULAS = {"add": "{0}+{1}", "sub": "{0}-{1}", "neg": "-{0}"}
_FLOAT_FORMULAS = _ANY_FORMULAS | {
    "mul": "{0}*{1}",
    "div": "{0}/{1}",
    "rcp": "1/{0}",
    "fma": "__builtin_fma{f}({0},{1},{2})",
    "sqrt": "__builtin_sqrt{f}({0})",
    "rsqrt": "rough(1/__builtin_sqrt{f}({0}))",
    "lg2": "rough(__builtin_log2{f}({0}))",
    "ex2": "rough(__builtin_exp2{f}({0}))",
    "abs": "__builtin_fabs{f}({0})",
    "copysign": "__builtin_copysign{f}({1},{0})",
    "min": "__builtin_fmin{f}({0},{1})",
    "max": "__builtin_fmax{f}({0},{1})",
}
_INTEGER_FORMULAS = _ANY_FORMULAS | {
    "div": "{1}?{0}/{1}:-1",
    "rem": "{1}?{0}%{1}:-1",
    "and": "{0}&{1}",
    "or": "{0}|{1}",
    "xor": "{0}^{1}",
    "not": "~{0}",
    "abs": "{0}<0?-{0}:{0}",
    "min": "{0}<{1}?{0}:{1}",
    "max": "{0}>{1}?{0}:{1}",
    "clz": "{0}?__builtin_clzll({0})-(64-{n}):{n}",
    "popc": "__builtin_popcountll({0})",
    "prmt": "permuted_bytes({0},{1},{2})",
    "bfe": "(decltype({0}))({0}<<({n}-{1}-{2}))>>({n}-{2})",
    "bfi": "{1}&~(((1ull<<{3})-1)<<{2})|({0}&((1ull<<{3})-1))<<{2}",
}


def size_of(kind):
    """The bytes of a type of PTX, such as "f32"."""
    return 1 if kind == "pred" else int(kind[1:]) // 8


def c_type(kind):
    return {"f32": "float", "f64": "double", "pred": "u8"}.get(kind) or kind.replace("b", "u")


class Operands:
    """A kernel's names. Every register holds 64 raw bits."""

    def __init__(self):
        self.symbols, self.registers = dict(_SPECIAL), {}

    def raw(self, word):
        if word in self.symbols:
            return self.symbols[word]
        if re.fullmatch(r"0[fFdD][0-9A-Fa-f]{8,16}", word):
            return f"0x{word[2:]}ull"
        if re.fullmatch(r"-?(0x[0-9A-Fa-f]+|\d+)U?", word):
            return f"{int(word.rstrip('U'), 0) % 2**64}ull"
        return f"t.r[{self.registers.setdefault(word, len(self.registers))}]"

    def predicate(self, word):
        return f"{'!' * word.startswith('!')}({self.raw(word.lstrip('!'))}&1)"


class Instruction:
    """One such as `fma.rn.ftz.f32 %f1, %f2, %f3, %f4`. Its last type is that of its operands."""

    def __init__(self, opcode, arguments, operands):
        self._name, *self._modes = opcode.split(".")
        self._kinds = [m for m in self._modes if re.fullmatch(r"[subf](8|16|32|64)|pred", m)]
        self._kind = self._kinds[-1] if self._kinds else "b32"
        self._bits = 8 * size_of(self._kind)
        self._arguments, self._operands, self._raw = arguments, operands, operands.raw

    def code(self):
        name, is_float = self._name, self._kind.startswith("f")
        if name in ("call", "trap"):
            return f'fault(b.launch,"a {name}",0);'
        if name in ("membar", "fence"):
            return ""
        if "cc" in self._modes or name in ("addc", "subc", "madc"):
            return self._with_carry()
        if name in ("mul", "mad") and not is_float:
            return self._integer_product()
        if special := getattr(self, f"_do_{name}", None):
            return special()
        formula = (_FLOAT_FORMULAS if is_float else _INTEGER_FORMULAS)[name]
        suffix = "f" * (self._kind == "f32")
        return self._result(formula.format(*self._inputs(), f=suffix, n=self._bits))

    def shuffle(self):
        """What each lane does first, and what once all have."""
        target, offered, distance, bounds = self._arguments[:4]
        target, _, is_valid = target.partition("|")
        how = self._modes[1]
        sources = {"up": "l-d", "down": "l+d", "bfly": "l^d", "idx": "(l&s)|(d&~s)"}
        return f"b.lanes[t.number%32]={self._raw(offered)};", (
            f"int l=t.number%32,d={self._raw(distance)}&31,s={self._raw(bounds)}>>8&31;"
            f"int end=(l&s)|({self._raw(bounds)}&31&~s),from={sources[how]};"
            f"int valid=from{'>=' if how == 'up' else '<='}end;"
            f"{self._raw(target)}=b.lanes[valid?from:l];{self._raw(is_valid or '_')}=valid;"
        )

    def vote(self):
        """Likewise, for a ballot."""
        assert "ballot" in self._modes
        target, vote = self._raw(self._arguments[0]), self._operands.predicate(self._arguments[1])
        return f"b.lanes[t.number%32]={vote};", (
            f"u32 v=0;for(int l=0;l<32;l++)v|=(u32)b.lanes[l]<<l;{target}=v;"
        )

    def _value(self, word, kind=None):
        kind = kind or self._kind
        if kind == "pred":
            return self._operands.predicate(word)
        if kind.startswith("f"):
            return self._flushed(f"{kind}({self._raw(word)})", kind)
        return f"(({c_type(kind)}){self._raw(word)})"

    def _flushed(self, value, kind):
        return f"flushed({value})" if "ftz" in self._modes and kind == "f32" else value

    def _inputs(self):
        return [self._value(word) for word in self._arguments[1:]]

    def _result(self, value, kind=None):
        kind = kind or self._kind
        value = f"({c_type(kind)})({value})"
        if kind.startswith("f"):
            value = f"bits({self._flushed(value, kind)})"
        return f"{self._raw(self._arguments[0])}={value}{'&1' * (kind == 'pred')};"

    def _pointer(self, word, kind, count=1):
        base, _, offset = word[1:-1].partition("+")
        is_global = "global" in self._modes and "nc" not in self._modes  # constants may be nc
        space = "shared" if "shared" in self._modes else "global" if is_global else "any"
        address = f"in_{space}(b,{self._raw(base)}+({offset or 0}),{size_of(kind) * count})"
        return f"auto* p=({c_type(kind)}*){address};"

    def _access(self, address, values, form):
        if address.startswith(("[param", "[retval")):  # of a call, which faults
            return ""
        words = _listed(values)
        moves = (form.format(register=self._raw(word), index=i) for i, word in enumerate(words))
        return self._pointer(address, self._kind.replace("f", "u"), len(words)) + "".join(moves)

    def _do_ld(self):
        return self._access(self._arguments[1], self._arguments[0], "{register}=p[{index}];")

    def _do_st(self):
        return self._access(self._arguments[0], self._arguments[1], "p[{index}]={register};")

    def _do_red(self):
        address, *operands = self._arguments[self._name == "atom" :]
        (formula,) = (_ATOMICS[mode] for mode in self._modes if mode in _ATOMICS)
        new = formula.format(*map(self._value, operands))
        return f"{self._pointer(address, self._kind)}auto old=*p;*p={new};"

    def _do_atom(self):
        return self._do_red() + self._result("old")

    def _do_mov(self):
        targets, sources = map(_listed, self._arguments)
        if len(targets) == len(sources):
            return f"{self._raw(targets[0])}={self._raw(sources[0])};"
        width = self._bits // max(len(targets), len(sources))
        whole = "|".join(
            f"(u64)(u{width}){self._raw(x)}<<{width * i}" for i, x in enumerate(sources)
        )
        if len(targets) == 1:
            return f"{self._raw(targets[0])}={whole};"
        parts = (f"{self._raw(x)}=(u{width})(v>>{width * i});" for i, x in enumerate(targets))
        return f"u64 v={self._raw(sources[0])};{''.join(parts)}"

    def _do_cvta(self):
        shift = "" if "shared" not in self._modes else f"{'+-'['to' in self._modes]}b.shared"
        return self._result(self._raw(self._arguments[1]) + shift)

    def _do_cvt(self):
        to, (value,) = self._kinds[0], self._inputs()
        for mode in _ROUNDINGS.keys() & self._modes:
            value = f"__builtin_{_ROUNDINGS[mode]}({value})"
        if "sat" in self._modes and to.startswith("f"):
            value = f"__builtin_fmin(__builtin_fmax({value},0),1)"
        if to.startswith("f") or not self._kind.startswith("f"):
            return self._result(value, to)
        # Unlike C++, PTX saturates.
        digits, integer = 8 * size_of(to) - to.startswith("s"), c_type(to)
        least = f"-0x1p{digits}" if to.startswith("s") else "0."
        inside = f"({integer})(v<{least}?{least}:v)"
        clamped = f"v!=v?0:v>=0x1p{digits}?({integer}){2**digits - 1}ull:{inside}"
        return f"double v={value};{self._result(clamped, to)}"

    def _do_selp(self):
        target, one, other = map(self._raw, self._arguments[:3])
        return f"{target}={self._value(self._arguments[3], 'pred')}?{one}:{other};"

    def _do_setp(self):
        how, (one, other) = self._modes[0], self._inputs()
        test = {"nan": "0", "num": "1"}.get(how) or f"{one}{_COMPARISONS[how[:2]]}{other}"
        if self._kind.startswith("f"):
            if_unordered = int(how.endswith("u") or how == "nan")
            test = f"__builtin_isunordered({one},{other})?{if_unordered}:{test}"
        return self._result(test, "pred")

    def _do_shl(self):
        value, shift = self._inputs()[0], self._value(self._arguments[2], "u32")
        return self._result(f"{shift}>={self._bits}?0:{value}<<{shift}")

    def _do_shr(self):
        value, shift = self._inputs()[0], self._value(self._arguments[2], "u32")
        sign = f"{value}>>{self._bits - 1}" if self._kind.startswith("s") else "0"
        return self._result(f"{shift}>={self._bits}?{sign}:{value}>>{shift}")

    def _do_shf(self):
        low, high, shift = self._inputs()
        shift = f"({shift}&31)" if "wrap" in self._modes else f"({shift}>32?32:{shift})"
        moved = f"<<{shift}>>32" if "l" in self._modes else f">>{shift}"
        return self._result(f"((u64){high}<<32|{low}){moved}")

    def _integer_product(self):
        sign, is_high, (one, other, *_) = self._kind[0], "hi" in self._modes, self._inputs()
        kind = f"{sign}{2 * self._bits}" if "wide" in self._modes else self._kind
        wide = f"{sign}64"
        if self._bits == 64 and is_high:
            wide = "__int128" if sign == "s" else "unsigned __int128"
        product = f"(({wide}){one}*({wide}){other}>>{self._bits * is_high})"
        addend = f"+{self._value(self._arguments[3], kind)}" if self._name == "mad" else ""
        return self._result(product + addend, kind)

    def _with_carry(self):
        assert self._bits == 32
        first, *others = self._inputs()
        if self._name.startswith("mad"):
            first = f"(u32)((u64){first}*{others[0]}>>{32 * ('hi' in self._modes)})"
        sign = "-" if self._name.startswith("sub") else "+"
        carried = f"{sign}t.carry" if self._name.endswith("c") else ""
        carry = "t.carry=v>>32&1;" if "cc" in self._modes else ""
        return f"u64 v=(u64){first}{sign}{others[-1]}{carried};{self._result('v')}{carry}"


def _listed(word):
    """The registers of a vector such as {%f1, %f2}, or the one."""
    return [part.strip() for part in word.strip("{}").split(",")]
