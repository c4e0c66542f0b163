//! How much of a GPU's memory this process may still take. wgpu does not tell, so each API is asked itself.

/// `None` where the API does not tell either.
pub fn free_bytes(adapter: &wgpu::Adapter) -> Option<u64> {
    match adapter.get_info().backend {
        #[cfg(any(windows, target_os = "linux", target_os = "android", target_os = "freebsd"))]
        wgpu::Backend::Vulkan => vulkan(adapter),
        #[cfg(target_vendor = "apple")]
        wgpu::Backend::Metal => metal(adapter),
        #[cfg(windows)]
        wgpu::Backend::Dx12 => dx12(adapter),
        _ => None,
    }
}

/// The budget that is left in the largest heap on the device, or that heap's size without `VK_EXT_memory_budget`.
#[cfg(any(windows, target_os = "linux", target_os = "android", target_os = "freebsd"))]
fn vulkan(adapter: &wgpu::Adapter) -> Option<u64> {
    const VULKAN_1_1: u32 = 1 << 22 | 1 << 12;
    const DEVICE_LOCAL: u32 = 1;
    const MEMORY_BUDGET_PROPERTIES: i32 = 1_000_237_000;

    /// `VkPhysicalDeviceMemoryBudgetPropertiesEXT`.
    #[repr(C)]
    struct Budget {
        kind: i32,
        next: *mut std::ffi::c_void,
        allowed: [u64; 16],
        used: [u64; 16],
    }

    // SAFETY: the handles are only read through, and none is destroyed.
    let adapter = unsafe { adapter.as_hal::<wgpu::hal::api::Vulkan>() }?;
    let instance = adapter.shared_instance().raw_instance();
    let device = adapter.raw_physical_device();
    // SAFETY: `adapter` keeps the instance alive, and the device is one of that instance's.
    let memory = unsafe { instance.get_physical_device_memory_properties(device) };
    let heaps = memory.memory_heaps_as_slice().iter().enumerate();
    let local = heaps.filter(|(_, heap)| heap.flags.as_raw() & DEVICE_LOCAL != 0);
    let (index, heap) = local.max_by_key(|(_, heap)| heap.size)?;
    let capabilities = adapter.physical_device_capabilities();
    let version = adapter.shared_instance().instance_api_version().min(capabilities.properties().api_version);
    if version < VULKAN_1_1 || !capabilities.supports_extension(c"VK_EXT_memory_budget") {
        return Some(heap.size);
    }
    let mut budget = Budget {
        kind: MEMORY_BUDGET_PROPERTIES,
        next: std::ptr::null_mut(),
        allowed: [0; 16],
        used: [0; 16],
    };
    let mut query = Default::default();
    // SAFETY: as above, and Vulkan 1.1 has this call. The first use only gives `query` its type. In the second, the
    // chain is one structure of an extension that the device has, which outlives the call.
    unsafe {
        instance.get_physical_device_memory_properties2(device, &mut query);
        query.p_next = (&raw mut budget).cast();
        instance.get_physical_device_memory_properties2(device, &mut query);
    }
    // A budget of 0 breaks the extension's rules, so it means that the driver left it out.
    Some(if budget.allowed[index] == 0 {
        heap.size
    } else {
        budget.allowed[index].saturating_sub(budget.used[index])
    })
}

/// Past its recommended working set, Metal may fail a command buffer for want of memory.
#[cfg(target_vendor = "apple")]
fn metal(adapter: &wgpu::Adapter) -> Option<u64> {
    use objc2_metal::MTLDevice;

    // SAFETY: the device is only read from, and is not destroyed.
    let adapter = unsafe { adapter.as_hal::<wgpu::hal::api::Metal>() }?;
    let device = adapter.raw_device();
    let allowed = device.recommendedMaxWorkingSetSize();
    (allowed > 0).then(|| allowed.saturating_sub(device.currentAllocatedSize() as u64))
}

#[cfg(windows)]
fn dx12(adapter: &wgpu::Adapter) -> Option<u64> {
    // SAFETY: the adapter is only read from, and is not destroyed.
    let adapter = unsafe { adapter.as_hal::<wgpu::hal::api::Dx12>() }?;
    // The default segment group is `DXGI_MEMORY_SEGMENT_GROUP_LOCAL`, the GPU's own memory.
    let memory = adapter.raw_adapter().query_video_memory_info(Default::default()).ok()?;
    Some(memory.Budget.saturating_sub(memory.CurrentUsage))
}
