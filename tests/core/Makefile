# The tests of the C core.
#
#   make test                  two variants, their agreement, and the checks of the core's object files
#   make run ONLY=esdf         one VARIANT, and only the tests whose file or name contains this word
#   make lint                  compiler warnings and clang-tidy, on the files that changed
#   make quick                 the vector variant, if it changed since it last passed
#   make test CC=aarch64-linux-gnu-gcc RUN="qemu-aarch64 -L /usr/aarch64-linux-gnu" \
#     BUILD=build/arm VARIANT=vector
#
# A variant is `sanitized` (the vector code under ASan and UBSan), `vector` or `scalar`. The last two are
# compiled with warnings as errors. WARNINGS= turns that off.

BUILD ?= build
VARIANT ?= sanitized
RUN ?=
JOBS ?= $(shell nproc)
NM ?= $(shell $(CC) -print-prog-name=nm)
CLANG_TIDY ?= clang-tidy

CORE := ../../c_core
CORE_SOURCES := $(wildcard $(CORE)/src/*.c $(CORE)/src/*/*.c)
TEST_SOURCES := $(filter-out build/%,$(wildcard *.c */*.c))
MACHINE := $(firstword $(subst -, ,$(shell $(CC) -dumpmachine)))
COMPILER := $(CC) $(shell $(CC) -dumpversion)

RELEASE := $(shell grep -h '^-' $(CORE)/cflags.txt $(wildcard $(CORE)/cflags-$(MACHINE).txt))
# The variants optimize less than a release does, so that they compile quickly.
COMMON := $(filter-out -O% -funroll-loops,$(RELEASE)) -I. -Isupport -I$(CORE)/include -I$(CORE)/src
WARNINGS := -Wall -Wextra -Wpedantic -Wshadow -Wconversion -Werror
SANITIZERS := -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all
SIMD_x86_64 := sse4
SIMD_aarch64 := neon
VECTOR := -DEXPECTED_SIMD=\"$(or $(SIMD_$(MACHINE)),scalar)\"

# Lint and the tests share the objects of the last two.
VARIANTS := sanitized vector scalar
FLAGS_sanitized := -O1 -g1 $(VECTOR) $(SANITIZERS)
FLAGS_vector := -O2 $(VECTOR)
FLAGS_scalar := -O2 -DSHIFT_SCALAR -DEXPECTED_SIMD=\"scalar\"
WARNINGS_vector := $(WARNINGS)
WARNINGS_scalar := $(WARNINGS)

core_objects = $(CORE_SOURCES:$(CORE)/src/%.c=$(BUILD)/$(1)/core/%.o)
objects = $(call core_objects,$(1)) $(TEST_SOURCES:%.c=$(BUILD)/$(1)/%.o)
TESTED := $(sort $(VARIANT) scalar)
LOGS := $(TESTED:%=$(BUILD)/%/log) $(BUILD)/agreement.log $(BUILD)/objects.log

MAKEFLAGS += --no-print-directory
.PHONY: test run quick lint lint-files clean always $(LOGS)
.DELETE_ON_ERROR:

test:
	@$(MAKE) -j$(JOBS) $(LOGS)
	@awk '/^ok /{passed++; next} /^FAILED /{failed++} {print} \
	  END{printf "%d passed, %d failed\n", passed, failed; exit failed || !passed}' $(LOGS)

run:
	@$(MAKE) -j$(JOBS) $(BUILD)/$(VARIANT)/tests
	$(RUN) $(BUILD)/$(VARIANT)/tests $(ONLY)

quick:
	@$(MAKE) -s -j$(JOBS) $(BUILD)/vector/passed

$(BUILD)/vector/passed: $(BUILD)/vector/tests
	@$(RUN) $< >$@ 2>&1 || { grep -v '^ok ' $@; exit 1; }
	@echo "$$(grep -c '^ok ' $@) C tests passed"

# A failed test prints a FAILED line. If the program fails without one, it crashed or did not start.
$(TESTED:%=$(BUILD)/%/log): $(BUILD)/%/log: $(BUILD)/%/tests
	@$(RUN) $< >$@ 2>&1 || grep -q '^FAILED ' $@ || echo "FAILED $<: it did not run" >>$@

$(BUILD)/agreement.log: $(TESTED:%=$(BUILD)/%/tests)
	@if $(RUN) $(BUILD)/$(VARIANT)/tests --hashes >$(BUILD)/$(VARIANT)/hashes && \
	  $(RUN) $(BUILD)/scalar/tests --hashes >$(BUILD)/scalar/hashes && [ -s $(BUILD)/scalar/hashes ] && \
	  diff $(BUILD)/$(VARIANT)/hashes $(BUILD)/scalar/hashes; \
	then printf ok; else printf FAILED; fi >$@ 2>&1; echo " $(VARIANT) and scalar maps are identical" >>$@

# The sanitizers add calls and data of their own, so this reads the plain objects.
$(BUILD)/objects.log: $(call core_objects,vector) $(call core_objects,scalar)
	@$(NM) $^ | awk -f objects.awk >$@

# ---- Compiling ----

# Writes $(1) to the target only if it differs. File times alone do not show new flags or a deleted source.
record = mkdir -p $(@D); now='$(1)'; [ "$$now" = "$$(cat $@ 2>/dev/null)" ] || printf '%s\n' "$$now" >$@

define variant_rules
$(BUILD)/$(1)/compile-command: always
	@$$(call record,$$(COMPILER) $$(COMMON) $$(FLAGS_$(1)) $$(WARNINGS_$(1)) $$(CFLAGS))
$(BUILD)/$(1)/link-command: always
	@$$(call record,$$(LDFLAGS) $$(CORE_SOURCES) $$(TEST_SOURCES))
$(BUILD)/$(1)/tests: $(call objects,$(1)) $(BUILD)/$(1)/link-command
	@$$(CC) $$(FLAGS_$(1)) $$(LDFLAGS) $$(filter %.o,$$^) -lm -o $$@
$(BUILD)/$(1)/core/%.o: $(CORE)/src/%.c $(BUILD)/$(1)/compile-command
	@mkdir -p $$(@D)
	@$$(CC) $$(COMMON) $$(FLAGS_$(1)) $$(WARNINGS_$(1)) $$(CFLAGS) -MMD -MP -c $$< -o $$@
$(BUILD)/$(1)/%.o: %.c $(BUILD)/$(1)/compile-command
	@mkdir -p $$(@D)
	@$$(CC) $$(COMMON) $$(FLAGS_$(1)) $$(WARNINGS_$(1)) $$(CFLAGS) -MMD -MP -c $$< -o $$@
-include $(patsubst %.o,%.d,$(call objects,$(1)))
endef
$(foreach variant,$(VARIANTS),$(eval $(call variant_rules,$(variant))))

# ---- Lint. Some of gcc's warnings need the optimizer, so the files are compiled in full. ----

# A stamp depends on its object file, and so on every header that the source includes.
TIDY_STAMPS := $(patsubst %.o,%.tidy,$(call objects,vector) $(filter %/test_simd.o,$(call objects,scalar)))
TIDY_INPUTS := ../../.clang-tidy $(BUILD)/tidy-version
tidy = $(CLANG_TIDY) --quiet $< -- $(COMMON) $(FLAGS_$(1)) && touch $@
# The C++ client is a header, so it is checked through the programs that use it.
CXX_SOURCES := ../../examples/planner.cpp ../service/cpp/driver.cpp
CXX_STAMPS := $(patsubst %,$(BUILD)/%.tidy,$(notdir $(CXX_SOURCES)))
vpath %.cpp $(dir $(CXX_SOURCES))

lint:
	@$(MAKE) -s -k -j$(JOBS) -Otarget lint-files

lint-files: $(CXX_STAMPS) $(TIDY_STAMPS) $(call objects,vector) $(call objects,scalar)

$(BUILD)/tidy-version: always
	@$(call record,$(shell $(CLANG_TIDY) --version))
$(BUILD)/vector/core/%.tidy: $(CORE)/src/%.c $(BUILD)/vector/core/%.o $(TIDY_INPUTS)
	@$(call tidy,vector)
$(BUILD)/vector/%.tidy: %.c $(BUILD)/vector/%.o $(TIDY_INPUTS)
	@$(call tidy,vector)
$(BUILD)/scalar/%.tidy: %.c $(BUILD)/scalar/%.o $(TIDY_INPUTS)
	@$(call tidy,scalar)
# The analyzer is slow, and the example already leads it through the header.
$(BUILD)/driver.cpp.tidy: CHECKS := --checks=-clang-analyzer-*
$(BUILD)/%.cpp.tidy: %.cpp $(CORE)/include/shift_edge.hpp $(TIDY_INPUTS)
	@$(CLANG_TIDY) --quiet $(CHECKS) $< -- -std=c++17 $(WARNINGS) -I$(CORE)/include && touch $@

clean:
	rm -rf $(BUILD)
