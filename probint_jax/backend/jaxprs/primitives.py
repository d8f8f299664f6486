"""Families of JAX's primitives, each with the parameters that the rules for it understand."""

from collections.abc import Mapping
from typing import TypeAlias

# The names of some primitives, and of their parameters. Both are separated by spaces.
Family: TypeAlias = Mapping[str, str]

ALL_ELEMENTWISE: Family = {
    """
    abs add add_any and atan2 ceil clamp complex copy cos div eq erf erfc exp expm1 floor ge gt imag
    is_finite le log log1p logistic lt max min mul ne neg not or pow real rem rsqrt
    select_n shift_left shift_right_arithmetic shift_right_logical sign sin sqrt square
    stop_gradient sub tanh xor
    """: "",
    "conj": "input_dtype",
    "convert_element_type": "new_dtype weak_type",
    "integer_pow": "y",
    "acos acosh asin asinh atan atanh cbrt cosh digamma erf_inv exp2 lgamma log2 sinh tan": "",
    "one_minus_square": "",
    "round": "rounding_method",
}
# Those that move entries, and whose parameters say where to.
RESHAPING: Family = {
    "broadcast_in_dim": "shape broadcast_dimensions",
    "concatenate": "dimension",
    "pad": "padding_config",
    "reshape": "new_sizes dimensions",
    "rev": "dimensions",
    "slice": "start_indices limit_indices strides",
    "split": "sizes axis",
    "squeeze": "dimensions",
    "stack": "axis",
    "transpose": "permutation",
    "unstack": "axis",
}
# Those that move entries, and whose inputs say where to. A `scatter` with a function is not one.
INDEXING: Family = {
    "dynamic_slice": "slice_sizes",
    "dynamic_update_slice": "",
    "gather": "dimension_numbers slice_sizes unique_indices indices_are_sorted mode fill_value",
    "scatter": "update_consts dimension_numbers indices_are_sorted unique_indices mode",
}
MOVING: Family = {**RESHAPING, **INDEXING, "tile": "reps"}
SCATTER_ADD: Family = {"scatter-add": f"update_jaxpr {INDEXING['scatter']}"}
PRODUCT: Family = {"dot_general": "dimension_numbers precision preferred_element_type"}
CONVOLUTION: Family = {
    "conv_general_dilated": "window_strides padding lhs_dilation rhs_dilation dimension_numbers "
    "feature_group_count batch_group_count precision preferred_element_type"
}
REDUCTIONS: Family = {"reduce_and reduce_max reduce_min reduce_or reduce_sum": "axes"}

JIT: Family = {
    "jit": "jaxpr name in_shardings out_shardings in_layouts out_layouts donated_invars ctx_mesh "
    "keep_unused inline compiler_options_kvs"
}
# Those that call a function, with nothing of their own to say about its value or its derivative.
CALLS: Family = {
    **JIT,
    "checkpoint remat2": "jaxpr prevent_cse differentiated policy",
    "closed_call": "call_jaxpr",
}
CUSTOM_RULES: Family = {
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "custom_vjp_call": "call_jaxpr fwd_jaxpr_thunk bwd num_consts out_trees symbolic_zeros",
}
COND: Family = {"cond": "branches"}
SCAN: Family = {"scan": "jaxpr length reverse unroll num_consts num_carry linear ft_in ft_out"}
WHILE: Family = {"while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts"}

# In a `jit` of this name, a product with a known zero may be dropped.
WITH_STRUCTURAL_ZEROS = "probint_with_structural_zeros"


def only(family: Family, names: str) -> Family:
    """The part of a `family` with these `names`, which are separated by spaces."""
    return {name: family[name] for name in names.split()}


# The operations that have no value below zero.
ONE_SIDED = frozenset({"log", "log2", "pow", "rsqrt", "sqrt"})
