// A QEMU plugin that counts a single-threaded guest's instructions. The count lives in the file
// that INSTRUCTION_COUNTER names, so the guest can map it and read its own count.
#include "counter.h"

// Debian ships no header for plugins.
typedef void translated_callback(uint64_t id, void *block);
typedef void executed_callback(unsigned cpu, void *data);
size_t qemu_plugin_tb_n_insns(const void *block);
void qemu_plugin_register_vcpu_tb_trans_cb(uint64_t id, translated_callback *callback);
void qemu_plugin_register_vcpu_tb_exec_cb(void *block, executed_callback *callback, int flags,
                                          void *data);

int qemu_plugin_version = QEMU_MAJOR >= 9 ? 2 : 1;

static uint64_t *counter;

static void executed(unsigned cpu, void *instructions) {
  (void)cpu;
  *counter += (uintptr_t)instructions;
}

static void translated(uint64_t id, void *block) {
  (void)id;
  qemu_plugin_register_vcpu_tb_exec_cb(block, executed, 0, (void *)qemu_plugin_tb_n_insns(block));
}

int qemu_plugin_install(uint64_t id, const void *info, int argc, char **argv) {
  (void)info, (void)argc, (void)argv;
  counter = map_counter();
  if (!counter) return -1;
  qemu_plugin_register_vcpu_tb_trans_cb(id, translated);
  return 0;
}
