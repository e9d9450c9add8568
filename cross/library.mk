# Builds the core into OUT with CC: `library` for C and C++ programs, `replay` for bench-arm.
# cross.mk runs this from the project's root.

# The flags stand once, in build_ffi.py.
FLAGS := $(shell awk '/^flags = /{on = 1} on{print} on && /]/{exit}' build_ffi.py | grep -o '"-[^"]*"' | tr -d '"')
$(if $(FLAGS),,$(error build_ffi.py has no list named flags))
FLAGS += -fPIC -Ic_core/include -Ic_core/src $(if $(filter x86_64-%,$(shell $(CC) -dumpmachine)),-msse4.1) $(CFLAGS)
SONAME := libshift.so.0

OBJECTS := $(patsubst c_core/src/%.c,$(OUT)/objects/%.o,$(wildcard c_core/src/*.c c_core/src/*/*.c))
tool = $(shell $(CC) -print-prog-name=$(1))

.PHONY: library replay always
.DELETE_ON_ERROR:

library: FLAGS += -fvisibility=default -fno-semantic-interposition
library: $(OUT)/lib/libshift.a $(OUT)/lib/libshift.so $(OUT)/include/shift.h
	@echo "Built $^"

replay: $(OUT)/replay
	@:

# File times do not show a change of compiler or flags, or a source that has gone.
$(OUT)/objects/command: always
	@mkdir -p $(@D)
	@now='$(CC) $(FLAGS) $(OBJECTS)'; [ "$$now" = "$$(cat $@ 2>/dev/null)" ] || echo "$$now" >$@

$(OUT)/objects/%.o: c_core/src/%.c $(OUT)/objects/command
	@mkdir -p $(@D)
	@$(CC) $(FLAGS) -MMD -MP -c $< -o $@
-include $(OBJECTS:.o=.d)

# One object in which all but shift_* is local, so that the core's own names cannot clash with a program's.
$(OUT)/objects/libshift.o: $(OBJECTS)
	@$(CC) -r -nostdlib $^ -o $@
	@$(call tool,objcopy) --wildcard --keep-global-symbol='shift_*' $@

$(OUT)/lib/libshift.a: $(OUT)/objects/libshift.o
	@mkdir -p $(@D)
	@$(call tool,ar) rcsD $@ $<

$(OUT)/lib/libshift.so: $(OUT)/objects/libshift.o
	@mkdir -p $(@D)
	@$(CC) -shared -Wl,-soname,$(SONAME),--no-undefined,-Bsymbolic-functions $(LDFLAGS) $< -lm -o $(@D)/$(SONAME)
	@ln -sf $(SONAME) $@

$(OUT)/include/shift.h: c_core/include/shift.h
	@install -D -m 644 $< $@

$(OUT)/replay: cross/replay.c cross/counter.h $(OBJECTS)
	@$(CC) -O2 -Wall -Wextra -Ic_core/include $< $(OBJECTS) -lm -o $@
