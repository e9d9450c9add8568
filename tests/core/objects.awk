# Reads nm's listing of the core's objects: they may call only each other, libm and mem*, and may
# hold no writable data.
NF == 2 && $1 ~ /^[Uwv]$/ { wanted[$2] = 1 }
NF == 3 && $2 ~ /^[A-Z]$/ { defined[$3] = 1 }
NF == 3 && $2 ~ /^[bBCdDgGsS]$/ { writable = writable " " $3 }

END {
  maths = "^(sqrt|a?sin|a?cos|sincos|a?tan|atan2|hypot|floor|ceil|rint|fabs|copysign|exp|log|pow)f?$"
  memory = "^(__)?mem(cpy|set|cmp|move)(_chk)?$"
  compiler = "^(__stack_chk_(fail|guard)|__popcountdi2|_GLOBAL_OFFSET_TABLE_)$"
  for (name in wanted) {
    if (!(name in defined) && name !~ maths && name !~ memory && name !~ compiler) foreign = foreign " " name
  }
  if (!("shift_init" in defined)) print "FAILED nm did not list the core"
  print (foreign ? "FAILED" : "ok"), "the core calls no allocator, nor anything but libm and mem*" foreign
  print (writable ? "FAILED" : "ok"), "the core has no writable globals" writable
}
