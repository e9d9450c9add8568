# The tests of the C core.
#
#   make test                  every variant, their agreement, and the checks of the core's objects
#   make run ONLY=esdf         one VARIANT, and only the tests whose file or name holds this word
#   make lint                  compiler warnings and clang-tidy
#   make test CC=aarch64-linux-gnu-gcc RUN="qemu-aarch64 -L /usr/aarch64-linux-gnu" \
#     BUILD=build/arm VARIANT=vector
#
# A variant is `sanitized` (the vector code under ASan and UBSan), `vector` or `scalar`.

BUILD ?= build
VARIANT ?= sanitized
RUN ?=
JOBS ?= $(shell nproc)
NM ?= $(shell $(CC) -print-prog-name=nm)
CLANG_TIDY ?= clang-tidy

CORE := ../../c_core
CORE_SOURCES := $(wildcard $(CORE)/src/*.c $(CORE)/src/*/*.c)
TEST_SOURCES := $(wildcard *.c)
MACHINE := $(firstword $(subst -, ,$(shell $(CC) -dumpmachine)))

COMMON := -std=c99 -ffp-contract=off -fno-math-errno -I$(CORE)/include -I$(CORE)/src
WARNINGS := -Wall -Wextra -Wpedantic -Wshadow -Wconversion -Werror
SANITIZERS := -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all
SIMD_x86_64 := sse4
SIMD_aarch64 := neon
TARGET_x86_64 := -msse4.1
VECTOR := $(TARGET_$(MACHINE)) -DEXPECTED_SIMD='"$(or $(SIMD_$(MACHINE)),scalar)"'

FLAGS_sanitized := -O1 -g1 $(VECTOR) $(SANITIZERS)
FLAGS_vector := -O2 $(VECTOR)
FLAGS_scalar := -O2 $(TARGET_$(MACHINE)) -DSHIFT_SCALAR -DEXPECTED_SIMD='"scalar"'

core_objects = $(CORE_SOURCES:$(CORE)/src/%.c=$(BUILD)/$(1)/core/%.o)
test_objects = $(TEST_SOURCES:%.c=$(BUILD)/$(1)/%.o)
TESTED := $(sort $(VARIANT) scalar)
LOGS := $(TESTED:%=$(BUILD)/%/log) $(BUILD)/agreement.log $(BUILD)/objects.log

MAKEFLAGS += --no-print-directory
.PHONY: test run lint clean $(LOGS)
.DELETE_ON_ERROR:

test:
	@$(MAKE) -j$(JOBS) $(LOGS)
	@awk '/^ok /{passed++; next} /^FAILED /{failed++} {print} \
	  END{printf "%d passed, %d failed\n", passed, failed; exit failed || !passed}' $(LOGS)

run:
	@$(MAKE) -j$(JOBS) $(BUILD)/$(VARIANT)/tests
	$(RUN) $(BUILD)/$(VARIANT)/tests $(ONLY)

# The program exits with 1 once it has named its failures. Anything else is a failure of its own.
$(TESTED:%=$(BUILD)/%/log): $(BUILD)/%/log: $(BUILD)/%/tests
	@$(RUN) $< >$@ 2>&1 || grep -q '^FAILED ' $@ || echo "FAILED $<: it did not run" >>$@

$(BUILD)/agreement.log: $(TESTED:%=$(BUILD)/%/tests)
	@if $(RUN) $(BUILD)/$(VARIANT)/tests --hashes >$(BUILD)/$(VARIANT)/hashes && \
	  $(RUN) $(BUILD)/scalar/tests --hashes >$(BUILD)/scalar/hashes && [ -s $(BUILD)/scalar/hashes ] && \
	  diff $(BUILD)/$(VARIANT)/hashes $(BUILD)/scalar/hashes; \
	then printf ok; else printf FAILED; fi >$@ 2>&1; echo " $(VARIANT) and scalar maps are identical" >>$@

# The sanitizers add calls and data of their own, so these are the plain objects.
$(BUILD)/objects.log: $(call core_objects,vector) $(call core_objects,scalar)
	@$(NM) $^ | awk -f objects.awk >$@

define variant_rules
$(BUILD)/$(1)/tests: $(call core_objects,$(1)) $(call test_objects,$(1))
	@$$(CC) $$(FLAGS_$(1)) $$(LDFLAGS) $$^ -lm -o $$@
$(BUILD)/$(1)/core/%.o: $(CORE)/src/%.c Makefile
	@mkdir -p $$(@D)
	@$$(CC) $$(COMMON) $$(FLAGS_$(1)) $$(CFLAGS) -MMD -MP -c $$< -o $$@
$(BUILD)/$(1)/%.o: %.c Makefile
	@mkdir -p $$(@D)
	@$$(CC) $$(COMMON) $$(FLAGS_$(1)) $$(CFLAGS) -MMD -MP -c $$< -o $$@
endef
$(foreach variant,sanitized vector scalar,$(eval $(call variant_rules,$(variant))))
-include $(wildcard $(BUILD)/*/*.d $(BUILD)/*/core/*.d $(BUILD)/*/core/*/*.d)

# ---- Lint. Some of gcc's warnings need the optimizer, so files are compiled in full. ----

LINTED := $(CORE_SOURCES) $(TEST_SOURCES)
WARN := $(foreach variant,vector scalar,$(LINTED:%=warn-$(variant)/%))
TIDY := $(LINTED:%=tidy-vector/%) tidy-scalar/test_simd.c
.PHONY: $(WARN) $(TIDY)
linted_file = $(subst $(firstword $(subst /, ,$@))/,,$@)
linted_flags = $(COMMON) $(FLAGS_$(lastword $(subst -, ,$(firstword $(subst /, ,$@)))))

lint:
	@$(MAKE) -k -j$(JOBS) -Otarget $(WARN) $(TIDY)

$(WARN):
	@$(CC) $(linted_flags) $(WARNINGS) -S $(linted_file) -o /dev/null

$(TIDY):
	@$(CLANG_TIDY) --quiet $(linted_file) -- $(linted_flags)

clean:
	rm -rf $(BUILD)
